"""Repeats a recorded call on tensors that have leading dimensions, of particles or of steps.

The program was written without those dimensions. Most calls go through `torch.vmap`. Those that
broadcast are made directly, which is faster and lets the model analysis see them.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor
from torch.overrides import handle_torch_function, has_torch_function

from ...tensors.pytree import find_instances, map_instances
from ...tensors.shapes import broadcast_shapes
from .templates import Template, fill, split

_ALSO_ELEMENTWISE = {
    *("rsub", "rdiv", "rpow", "floordiv", "rfloordiv", "mod", "invert", "and", "or", "xor"),
    *("where", "long", "int", "float", "double", "bool", "to", "detach", "contiguous", "softplus"),
}
_TAKE_A_DIM = {"sum", "mean", "logsumexp", "softmax", "log_softmax", "squeeze", "unsqueeze"}
_TWO_FIELDS = split(((0, 0), {}), [])
_RECURRENT = {"gru", "lstm", "rnn_tanh", "rnn_relu"}


class Operation(NamedTuple):
    """A recorded call, without its fields.

    Attributes:
        function: The function.
        template: The template of its arguments and keywords.
        shapes: The shape of each field. A number has the empty shape.
        output: The position of this result among the tensors that the call returns.
        shape: The shape of the result.
        dtype: Its dtype, or None if it is a Python number.
        is_detached: Whether the program turned autograd off for the call.
    """

    function: Callable[..., Any]
    template: Template
    shapes: tuple[Size, ...]
    output: int
    shape: Size
    dtype: torch.dtype | None
    is_detached: bool


def apply(operation: Operation, fields: Sequence[Any]) -> Tensor:
    """Make the call. A field may have leading dimensions, and a tensor may stand for a number."""
    leads = [leading(x, len(shape)) for x, shape in zip(fields, operation.shapes, strict=True)]
    name = getattr(operation.function, "__name__", "")
    if not any(leads):
        result = _call(operation, fields)
    elif _is_elementwise(name):
        rank = len(operation.shape)
        parts = zip(fields, leads, strict=True)
        result = _call(operation, [with_rank(x, lead, rank) if lead else x for x, lead in parts])
    elif not any(leads[1:]) and _ignores_leading_dims(name, operation, fields):
        result = _call(operation, fields)
    elif name == "__getitem__" and _is_lookup(operation, fields, leads):
        result = fields[0][fields[1]]
    elif name == "squeeze" and operation.shape == operation.shapes[0]:
        result = fields[0]
    elif name == "expand" and not any(leads[1:]):
        result = expanded(fields[0], leads[0], operation.shape)
    elif name.removesuffix("_cell") in _RECURRENT:
        result = _call_recurrent(operation, fields, leads)
    else:
        result = _call_mapped(operation, leads, *fields)
    result = result.detach() if operation.is_detached else result
    return result if result.dtype == operation.dtype else result.to(operation.dtype)


def leading(x: object, rank: int) -> Size:
    """Return the dimensions that a field has in front of its own `rank` dimensions."""
    return x.shape[: max(x.dim() - rank, 0)] if isinstance(x, Tensor) else Size()


def with_rank(x: Tensor, lead: Size, rank: int) -> Tensor:
    """Insert dimensions of size 1 after `lead`, until `rank` dimensions follow it."""
    missing = rank + len(lead) - x.dim()
    return x[(slice(None),) * len(lead) + (None,) * missing] if missing > 0 else x


def expanded(x: Tensor, lead: Size, shape: Sequence[int]) -> Tensor:
    """Broadcast the dimensions after `lead` to `shape`."""
    full = (*lead, *shape)
    return x if x.shape == full else with_rank(x, lead, len(shape)).expand(full)


class Layout(NamedTuple):
    """Converts between a program's shape for a tensor, and a filter's `(*batch, *event)`.

    Attributes:
        shape: The program's shape.
        batch: The filter's batch shape, which is that of the plates around the loop.
        axes: For each batch dimension, its position in `shape`, or None if the tensor lacks it.
        event: The filter's event shape.
    """

    shape: Size
    batch: Size
    axes: tuple[int | None, ...]
    event: Size

    @classmethod
    def of_site(cls, batch: Size, site_batch: Size, event: Sequence[int]) -> "Layout":
        """Return the layout of a site, whose batch shape is aligned with the plates."""
        start = len(site_batch) - len(batch)
        axes = tuple(start + i if size > 1 else None for i, size in enumerate(batch))
        inner = [size for i, size in enumerate(site_batch) if i not in axes and size != 1]
        return cls(Size([*site_batch, *event]), batch, axes, Size([*inner, *event]))

    @classmethod
    def by_sizes(cls, batch: Size, shape: Size) -> "Layout":
        """Guess the layout of any other tensor: each plate has the first free axis of its size."""
        axes: list[int | None] = []
        for size in batch:
            free = (i for i, own in enumerate(shape) if own == size > 1 and i not in axes)
            axes.append(next(free, None))
        event = [size for i, size in enumerate(shape) if i not in axes]
        return cls(shape, batch, tuple(axes), Size(event))

    def to_filter(self, x: Tensor, rank: int | None = None) -> Tensor:
        """Convert a tensor that has `rank` dimensions of its own, and broadcasts to `shape`."""
        lead = leading(x, len(self.shape) if rank is None else rank)
        x = expanded(x, lead, self.shape)
        if self._is_identity():
            return x
        x = x.permute(*range(len(lead)), *(len(lead) + axis for axis in self._order()))
        return x.reshape(lead + self._own_batch() + self.event).expand(
            lead + self.batch + self.event
        )

    def to_program(self, x: Tensor) -> Tensor:
        """Undo `to_filter`."""
        if self._is_identity():
            return x
        lead, order = leading(x, len(self.batch) + len(self.event)), self._order()
        x = x[(slice(None),) * len(lead) + tuple(map(slice, self._own_batch()))]
        x = x.reshape(*lead, *(self.shape[axis] for axis in order))
        return x.permute(*range(len(lead)), *(len(lead) + order.index(i) for i in sorted(order)))

    def _own_batch(self) -> Size:
        return Size(1 if axis is None else self.shape[axis] for axis in self.axes)

    def _order(self) -> list[int]:
        first = [axis for axis in self.axes if axis is not None]
        return first + [axis for axis in range(len(self.shape)) if axis not in first]

    def _is_identity(self) -> bool:
        in_place = all(axis in (None, i) for i, axis in enumerate(self.axes))
        return in_place and self.shape == self.batch + self.event


def set_item(x: Tensor, index: Any, value: Tensor | float) -> Tensor:
    """Return a copy of `x` with `x[index] = value`."""
    positions = _get_item(torch.arange(x.numel(), device=x.device).view(x.shape), index)
    values = torch.as_tensor(value, device=x.device).to(x.dtype).expand(positions.shape)
    return x.flatten().scatter(0, positions.flatten(), values.flatten()).view(x.shape)


def _call(operation: Operation, fields: Sequence[Any]) -> Tensor:
    args, kwargs = fill(operation.template, iter(fields))
    name = getattr(operation.function, "__name__", "")
    if name == "__getitem__":
        return _get_item(args[0], args[1], operation.shape)
    if name in ("tensor", "as_tensor"):  # These would read the tensors that they are given.
        result = _stack(args[0], operation.dtype)
        return result.detach() if name == "tensor" else result
    return find_instances(operation.function(*args, **kwargs))[operation.output]


def _get_item(x: Tensor, index: Any, shape: Size | None = None) -> Tensor:
    """Return `x[index]`, which has `shape`. One slice of the index may start at a tensor."""
    parts = list(index) if isinstance(index, tuple) else [index]
    for i, part in enumerate(parts):
        if isinstance(part, slice) and isinstance(part.start, Tensor) and shape is not None:
            one = x[(*parts[:i], slice(1), *parts[i + 1 :])]
            count, stride = shape.numel() // one.numel(), part.step or 1
            parts[i] = part.start + stride * torch.arange(count, device=x.device)
            if part.stop is not None:  # A slice of another length is moved out of range.
                is_other = (part.start - part.stop) // stride != -count
                parts[i] = parts[i] + is_other * 2 * x.numel()
            return x[tuple(parts)].reshape(shape)
    return x[index]


def _stack(data: Any, dtype: torch.dtype | None) -> Tensor:
    if isinstance(data, list | tuple):
        items = [_stack(item, dtype) for item in data]
        return torch.stack(
            [x.reshape(()) if x is y else x for x, y in zip(items, data, strict=True)]
        )
    return torch.as_tensor(data, dtype=dtype)


@cache
def _is_elementwise(name: str) -> bool:
    name = name.strip("_")
    packet = getattr(torch.ops.aten, name, None) if name else None
    overloads = [getattr(packet, x) for x in packet.overloads()] if packet is not None else []
    is_tagged = any(torch.Tag.pointwise in overload.tags for overload in overloads)
    return name in _ALSO_ELEMENTWISE or (is_tagged and name not in ("max", "min", "equal"))


def _ignores_leading_dims(name: str, operation: Operation, fields: Sequence[Any]) -> bool:
    """Return whether a call treats its first argument from the right."""
    if name in ("linear", "matmul"):
        return name == "linear" or len(operation.shapes[1]) <= 2
    is_from_right = len(fields) == 2 and type(fields[1]) is int and fields[1] < 0
    return name in _TAKE_A_DIM and is_from_right and (name == "unsqueeze" or any(operation.shapes))


def _is_lookup(operation: Operation, fields: Sequence[Any], leads: list[Size]) -> bool:
    """Return whether a call is `table[labels]`, and the table has no leading dimensions."""
    return operation.template == _TWO_FIELDS and not leads[0] and fields[1].dtype == torch.int64


def _call_mapped(operation: Operation, leads: list[Size], *fields: Any) -> Tensor:
    """Make the call under `vmap`. Whatever watches PyTorch's functions sees it as one call."""
    tensors = find_instances(fields)
    if has_torch_function(tensors):
        return handle_torch_function(_call_mapped, tensors, operation, leads, *fields)
    lead = broadcast_shapes(*leads)
    mapped = [i for i, own in enumerate(leads) if own]

    def call(*values: Tensor) -> Tensor:
        given = dict(zip(mapped, values, strict=True))
        return _call(operation, [given.get(i, x) for i, x in enumerate(fields)])

    flat = [_flat(fields[i], lead, operation.shapes[i]) for i in mapped]
    return torch.vmap(call)(*flat).reshape(lead + operation.shape)


def _call_recurrent(operation: Operation, fields: Sequence[Any], leads: list[Size]) -> Tensor:
    """Call a recurrent layer, for which `vmap` has no rule, on one larger batch."""
    lead = broadcast_shapes(*leads)
    (x, memory, *others), kwargs = fill(operation.template, iter(fields))
    is_cell = operation.function.__name__.endswith("_cell")
    rank, memory_axis = (2, 0) if is_cell else (3, 1)
    input_axis = 0 if is_cell or others[-1] else 1  # The last argument is `batch_first`.

    def fold(x: Tensor, axis: int) -> Tensor:
        return _flat(x, lead, x.shape[-rank:]).movedim(0, axis).flatten(axis, axis + 1)

    memory = map_instances(lambda part: fold(part, memory_axis), memory)
    results = find_instances(operation.function(fold(x, input_axis), memory, *others, **kwargs))
    axis = memory_axis if operation.output else input_axis
    result = results[operation.output].unflatten(axis, (lead.numel(), -1)).movedim(axis, 0)
    return result.reshape(lead + operation.shape)


def _flat(x: Tensor, lead: Size, shape: Size) -> Tensor:
    return x.expand(lead + shape).reshape(lead.numel(), *shape)
