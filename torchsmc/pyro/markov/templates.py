"""Splits a call's arguments, or a distribution, into its fields and a template of all the rest.

The fields are the tensors and the numbers. Two things with equal templates differ only in those.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator
from numbers import Real
from typing import Any

from numpy import ndarray
from pyro.distributions.torch_distribution import ExpandedDistribution
from torch import Size, Tensor
from torch.distributions import Distribution, Transform, constraints

Template = Any
"""Nested tuples, which can be hashed."""

_FIELD = object()
_HOLDERS = (Distribution, Transform, constraints.Constraint)


def split(tree: Any, fields: list[Any]) -> Template:
    """Append the fields of nested arguments to `fields`, and return their template."""
    kind = type(tree)
    if kind is tuple or kind is list:
        return (kind, *[split(item, fields) for item in tree])
    if kind is not bool and isinstance(tree, (Tensor, float, int, ndarray, Real)):
        fields.append(tree)
        return _FIELD
    if kind is dict:
        return (dict, *[(key, split(item, fields)) for key, item in tree.items()])
    if kind is slice:
        return (slice, *[split(item, fields) for item in (tree.start, tree.stop, tree.step)])
    if isinstance(tree, tuple) and kind is not Size:
        return split(tuple(tree), fields)
    return tree


def fill(template: Any, fields: Iterator[Any]) -> Any:
    """Undo `split`, with these fields."""
    if type(template) is not tuple:
        return next(fields) if template is _FIELD else template
    kind, *parts = template
    if kind is dict:
        return {key: fill(item, fields) for key, item in parts}
    items = [fill(item, fields) for item in parts]
    return slice(*items) if kind is slice else kind(items)


def split_distribution(holder: Any, fields: list[Any], tail: tuple[int, ...] = ()) -> Template:
    """Append the fields of a distribution to `fields`, and return its template.

    The template leaves out the batch shape, which `fill_distribution` may change.

    Args:
        holder: The distribution, or a distribution, transform or constraint inside it.
        fields: Receives the fields.
        tail: The last of `holder`'s batch dimensions, which the outermost distribution lacks.
    """
    if isinstance(holder, ExpandedDistribution):
        return split_distribution(holder.base_dist, fields, tail)
    attributes = []
    for name, value in vars(holder).items():
        if name == "_batch_shape":
            continue
        if isinstance(value, weakref.ref) or name == "_cached_x_y":  # The caches of a transform.
            value = None if name == "_inv" else (None, None)
        attributes.append((name, _split_attribute(holder, name, value, fields, tail)))
    return type(holder), tail, tuple(attributes)


def fill_distribution(
    template: Any, batch: Size, field: Callable[[int | None, tuple[int, ...], str], Any]
) -> Any:
    """Undo `split_distribution`, with another batch shape.

    Args:
        template: The template.
        batch: The new batch shape.
        field: Returns the next field. It is given the number of the field's own event dimensions
            (None for a number), the `tail` before those, and the attribute's name.
    """
    kind, tail, attributes = template

    def build(name: str, sort: str, content: Any) -> Any:
        if sort == "holder":
            return fill_distribution(content, batch, field)
        if sort == "holders":
            return [build(name, *item) for item in content]
        return field(content, tail, name) if sort == "field" else content

    holder = object.__new__(kind)
    vars(holder).update({name: build(name, *attribute) for name, attribute in attributes})
    if isinstance(holder, Distribution):
        vars(holder).update(_batch_shape=batch + tail, _validate_args=False)
    return holder


def _split_attribute(
    holder: Any, name: str, value: Any, fields: list[Any], tail: tuple[int, ...]
) -> tuple[str, Hashable]:
    if isinstance(value, _HOLDERS) and not hasattr(value, "parameters"):
        if isinstance(value, Distribution) and isinstance(holder, Distribution):
            tail += tuple(value.batch_shape[len(holder.batch_shape) :])
        elif isinstance(holder, Distribution):
            tail += tuple(holder.event_shape)
        return "holder", split_distribution(value, fields, tail)
    if type(value) is list:
        return "holders", tuple(_split_attribute(holder, name, x, fields, tail) for x in value)
    if type(value) is not bool and isinstance(value, (Tensor, Real)):
        fields.append(value)
        return "field", _event_dims(holder, name, value) if isinstance(value, Tensor) else None
    return "constant", value


def _event_dims(holder: Any, name: str, value: Tensor) -> int:
    """Return how many dimensions of a parameter follow the batch shape of its holder."""
    if name.endswith("tril"):
        return 2
    if not isinstance(holder, Distribution):
        return 0
    declared = getattr(type(holder), "arg_constraints", None)
    key = name.removeprefix("_unbroadcasted_")
    if isinstance(declared, dict) and not constraints.is_dependent(
        declared.get(key, constraints.dependent)
    ):
        return int(declared[key].event_dim)
    return max(value.dim() - len(holder.batch_shape), 0)
