"""Pytrees: tensors and other values inside nested containers.

A state, and anything shaped like one, nests only dicts, so a tuple in it is a leaf. The arguments
of a traced function also nest tuples and lists, so `find_instances` and `map_instances` search
those too. A tuple that holds more than its items lists everything in `pytree_children`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from types import UnionType
from typing import Any, TypeAlias, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

T = TypeVar("T")

State: TypeAlias = Tensor | Mapping[str, "State"]
"""The state of a model: a tensor, or a dict of states.

It is typed as a `Mapping` so that a `dict[str, Tensor]` counts as one.
"""

UserState: TypeAlias = Any
"""A `State` that passes to or from the user's code, which knows whether it is a tensor or a dict.

It is unchecked, so that a model may declare `x: Tensor`, and a program may write `result.mean[0]`
or `result.mean["a"]` without narrowing a union first.
"""

StateT = TypeVar("StateT")
"""A tensor, nested dicts of tensors or None, for a function that returns the structure it takes."""

Tree: TypeAlias = T | Mapping[str, "Tree[T]"]

KeyPath = tuple[str, ...]
"""The keys that lead to one leaf of nested dicts. It is empty for a tree that is one leaf."""

_SCALARS = frozenset({int, float, bool, str, type(None), torch.dtype, torch.device, torch.layout})


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to each leaf of `tree`, with the matching leaves of `others`."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {k: tree_map(function, v, *[o[k] for o in others]) for k, v in tree.items()}
    return function(tree, *others)


def leaves(tree: Any) -> list[Any]:
    """Return the leaves of `tree`, in order."""
    if isinstance(tree, dict):
        return [leaf for value in tree.values() for leaf in leaves(value)]
    return [] if tree is None else [tree]


def as_dict(tree: Any) -> dict[Any, Any]:
    """Return a dict unchanged, and anything else as a dict with the one key None."""
    return tree if isinstance(tree, dict) else {None: tree}


def flatten_with_paths(tree: Tree[T] | None, path: KeyPath = ()) -> dict[KeyPath, T]:
    """Return the leaves of `tree`, each under the keys that lead to it."""
    if tree is None:
        return {}
    if not isinstance(tree, Mapping):
        return {path: tree}
    flat: dict[KeyPath, T] = {}
    for name, subtree in tree.items():
        flat |= flatten_with_paths(subtree, (*path, name))
    return flat


def unflatten_paths(flat: Mapping[KeyPath, object]) -> Any:
    """Rebuild the tree that `flatten_with_paths` flattened."""
    if () in flat:
        return flat[()]
    branches: dict[str, dict[KeyPath, object]] = {}
    for path, leaf in flat.items():
        branches.setdefault(path[0], {})[path[1:]] = leaf
    return {name: unflatten_paths(branch) for name, branch in branches.items()}


def map_instances(
    function: Callable[[Any], object], tree: object, kind: type | UnionType = Tensor
) -> Any:
    """Apply `function` to each instance of `kind` in `tree`, and keep everything else."""
    if type(tree) in _SCALARS:
        return tree
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, dict):
        return {key: map_instances(function, value, kind) for key, value in tree.items()}
    if isinstance(tree, list):
        return [map_instances(function, item, kind) for item in tree]
    if isinstance(tree, tuple):
        rebuild = getattr(tree, "_make", tuple)  # A named tuple keeps its class.
        items = getattr(tree, "pytree_children", tree)
        return rebuild([map_instances(function, item, kind) for item in items])
    return tree


def find_instances(tree: object, kind: type | UnionType = Tensor) -> list[Any]:
    """Return each instance of `kind` in `tree`, in the order that `map_instances` visits them."""
    found, pending = [], [tree]
    while pending:
        item = pending.pop()
        if type(item) in _SCALARS:
            continue
        if isinstance(item, kind):
            found.append(item)
        elif isinstance(item, (tuple, list)):
            pending += getattr(item, "pytree_children", item)
        elif isinstance(item, dict):
            pending += item.values()
    return found[::-1]


def replace_instances(tree: object, replacements: Iterable[object]) -> Any:
    """Return `tree` with its tensors replaced, in order."""
    supply = iter(replacements)
    return map_instances(lambda _: next(supply), tree)


def describe_tree(tree: object) -> str:
    """Return a text that describes everything about `tree` but the values of its tensors."""
    return repr(map_instances(lambda x: (tuple(x.shape), x.dtype, x.device, x.requires_grad), tree))


def device_of(tree: object) -> torch.device:
    """Return the device of the first tensor in `tree` that is not on the CPU, or else the CPU."""
    return next((x.device for x in iter_tensors(tree) if not x.is_cpu), torch.device("cpu"))


def iter_tensors(tree: object) -> Iterator[Tensor]:
    """Yield the tensors in `tree`, including the parameters of distributions and transforms."""
    pending, visited = [tree], set()
    while pending:
        item = pending.pop()
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, (tuple, list, dict)):
            pending += reversed(item.values() if isinstance(item, dict) else item)
        elif isinstance(item, (Distribution, Transform)) and id(item) not in visited:
            visited.add(id(item))  # A transform and its inverse refer to each other.
            pending.append(vars(item))


def requires_grad(tree: object) -> bool:
    """Return whether any tensor inside `tree` requires a gradient."""
    return any(tensor.requires_grad for tensor in iter_tensors(tree))
