"""Stores short vectors as one tensor per coordinate (a structure of arrays).

A compiler vectorises the innermost dimension, so a state of four numbers leaves most SIMD lanes
empty. Split into columns, the coordinates are plain arrays over the particles. Indexing, stacking
and small matrix products then all fuse into one loop.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from ...tensors.linalg import matvec
from ...tensors.pytree import map_instances
from ...tensors.shapes import reversed_dims

aten = torch.ops.aten

Shape = tuple[int, ...]
Operation = Callable[..., Tensor]

_MAX_COLUMNS = 8
_MIN_ROWS = 128


class SplitTensor:
    """A tensor, stored as its slices along the last dimension."""

    def __init__(self, parts: Iterable[Tensor]) -> None:
        self.parts: list[Tensor] = list(parts)
        self.shape = (*self.parts[0].shape, len(self.parts))
        self._whole: Tensor | None = None

    def whole(self) -> Tensor:
        """Return the tensor itself, with each column contiguous in memory."""
        if self._whole is None:
            self._whole = reversed_dims(torch.stack([reversed_dims(part) for part in self.parts]))
        return self._whole


MaybeSplit = Tensor | SplitTensor
"""A tensor, whole or split into columns."""


def is_narrow(shape: Shape, batch: Shape) -> bool:
    """Return whether `shape` holds many short vectors, and does not end with `batch`."""
    if len(shape) < 2 or not 0 < shape[-1] <= _MAX_COLUMNS:
        return False
    return math.prod(shape[:-1]) >= _MIN_ROWS and not (batch and shape[-len(batch) :] == batch)


def column(value: MaybeSplit, position: int) -> Tensor:
    """Return one column of a `SplitTensor`, or of a tensor that broadcasts with one."""
    if isinstance(value, SplitTensor):
        return value.parts[position if len(value.parts) > 1 else 0]
    if not value.dim():
        return value
    picked = value.select(-1, position if value.shape[-1] > 1 else 0)
    return (
        picked if picked.dim() else picked[None]
    )  # A 0-d tensor would promote dtypes differently.


def by_column(function: Operation, width: int, *args: object, **kwargs: object) -> SplitTensor:
    """Apply `function` to each of the `width` columns of its arguments."""

    def one(position: int) -> Tensor:
        column_args, column_kwargs = map_instances(
            lambda x: column(x, position), (args, kwargs), Tensor | SplitTensor
        )
        return function(*column_args, **column_kwargs)

    return SplitTensor(map(one, range(width)))


def _is_last(value: MaybeSplit, dim: int) -> bool:
    return dim in (-1, len(value.shape) - 1)


def _along(
    target: Operation, shape: Shape, value: MaybeSplit, dim: int, *rest: object, **kwargs: object
) -> SplitTensor | None:
    """Apply an operation along any dimension but the last, column by column."""
    if _is_last(value, dim):
        return None
    dim %= len(value.shape)
    if target is aten.gather.default:
        return by_column(lambda x, index: target(x, dim, index), shape[-1], value, rest[0])
    return by_column(lambda x: target(x, dim, *rest, **kwargs), shape[-1], value)


def _select(
    target: Operation, shape: Shape, value: MaybeSplit, dim: int, position: int
) -> MaybeSplit | None:
    if _is_last(value, dim):
        return column(value, position)
    return _along(target, shape, value, dim, position)


def _slice(
    target: Operation, shape: Shape, value: MaybeSplit, dim: int = 0, *bounds: int | None
) -> SplitTensor | None:
    if not _is_last(value, dim):
        return _along(target, shape, value, dim, *bounds)
    positions = range(value.shape[-1])[slice(*bounds, *[None] * (3 - len(bounds)))]
    return SplitTensor(column(value, position) for position in positions) if positions else None


def _unbind(
    target: Operation, shape: Shape, value: MaybeSplit, dim: int = 0
) -> list[Tensor] | None:
    return value.parts if isinstance(value, SplitTensor) and _is_last(value, dim) else None


def _reshape(
    target: Operation, shape: Shape, value: MaybeSplit, *_: object, **__: object
) -> MaybeSplit | None:
    if not isinstance(value, SplitTensor) or not shape:
        return None
    if target is aten.expand.default:
        return by_column(lambda x: x.expand(shape[:-1]), shape[-1], value)
    if shape[-1] == value.shape[-1]:
        return by_column(lambda x: x.reshape(shape[:-1]), shape[-1], value)
    return value.parts[0].reshape(shape) if len(value.parts) == 1 else None


def _stack(
    target: Operation, shape: Shape, values: Sequence[MaybeSplit], dim: int = 0
) -> SplitTensor | None:
    whole = [x for x in values if not isinstance(x, SplitTensor)]
    if dim not in (-1, len(shape) - 1) or len(whole) < len(values):
        return None
    return SplitTensor(whole)


def _cat(
    target: Operation, shape: Shape, values: Sequence[MaybeSplit], dim: int = 0
) -> SplitTensor | None:
    if dim not in (-1, len(shape) - 1):
        return None
    return SplitTensor(column(x, position) for x in values for position in range(x.shape[-1]))


def _reduce(
    target: Operation,
    shape: Shape,
    value: MaybeSplit,
    dims: Iterable[int] | None = (),
    keep: bool = False,
) -> MaybeSplit | None:
    rank = len(value.shape)
    dims = {dim % rank for dim in dims or range(rank)}
    others = sorted(dims - {rank - 1})
    if not isinstance(value, SplitTensor) or not value.parts[0].is_floating_point():
        return None
    if rank - 1 not in dims:
        return by_column(lambda x: target(x, others, keep), shape[-1], value)
    joined = reduce(torch.maximum if target is aten.amax.default else torch.add, value.parts)
    return (target(joined, others) if others else joined).reshape(shape)


def _matvec(target: Operation, shape: Shape, matrix: MaybeSplit, vector: MaybeSplit) -> SplitTensor:
    def row(i: int) -> Tensor:
        terms = (column(matrix, j)[..., i] * column(vector, j) for j in range(vector.shape[-1]))
        return reduce(torch.add, terms).reshape(shape[:-1])

    return SplitTensor(map(row, range(shape[-1])))


RULES: dict[object, Callable[..., MaybeSplit | list[Tensor] | None]] = {
    aten.select.int: _select,
    aten.slice.Tensor: _slice,
    aten.unbind.int: _unbind,
    aten.stack.default: _stack,
    aten.cat.default: _cat,
    matvec: _matvec,
    **dict.fromkeys((aten.index_select.default, aten.gather.default), _along),
    **dict.fromkeys((aten.sum.dim_IntList, aten.amax.default), _reduce),
    **dict.fromkeys((aten.view.default, aten.expand.default, aten.unsqueeze.default), _reshape),
    **dict.fromkeys((aten.squeeze.dim, aten.squeeze.dims), _reshape),
}
"""Rules for operations on columns.

Each takes (operation, shape of the result, *arguments), and returns None if it does not apply.
"""
