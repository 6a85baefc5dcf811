"""Short vectors as one tensor for each coordinate.

A compiler vectorises the innermost dimension, and a state of four numbers leaves most lanes
empty. Taken apart, the coordinates become plain arrays over the particles, and indexing, stacking
and small matrix products all fuse into one loop.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

import torch
from torch import Tensor

from ...compiler.nests import map_nest, reversed_dims
from ...tensors.linalg import matvec

aten = torch.ops.aten

Shape = tuple[int, ...]
Operation = Callable[..., Tensor]

_MOST_COLUMNS = 8
_FEWEST_ROWS = 128


class Columns:
    """A tensor, as its slices along the last dimension."""

    def __init__(self, parts: Iterable[Tensor]) -> None:
        self.parts: list[Tensor] = list(parts)
        self.shape = (*self.parts[0].shape, len(self.parts))
        self._whole: Tensor | None = None

    def whole(self) -> Tensor:
        """The tensor itself, with each column in one piece of memory."""
        if self._whole is None:
            self._whole = reversed_dims(torch.stack([reversed_dims(part) for part in self.parts]))
        return self._whole


Held = Tensor | Columns
"""A tensor, whole or in columns."""


def is_narrow(shape: Shape, batch: Shape) -> bool:
    """Whether a shape is that of many short vectors, whose last dimension is not the batch's."""
    if len(shape) < 2 or not 0 < shape[-1] <= _MOST_COLUMNS:
        return False
    return math.prod(shape[:-1]) >= _FEWEST_ROWS and not (batch and shape[-len(batch) :] == batch)


def column(value: Held, place: int) -> Tensor:
    """One column of `Columns`, or of a tensor that broadcasts with them."""
    if isinstance(value, Columns):
        return value.parts[place if len(value.parts) > 1 else 0]
    if not value.dim():
        return value
    picked = value.select(-1, place if value.shape[-1] > 1 else 0)
    return picked if picked.dim() else picked[None]  # With no dimension it would promote weakly.


def by_column(function: Operation, width: int, *args: object, **kwargs: object) -> Columns:
    """An operation that treats each column alone."""

    def one(place: int) -> Tensor:
        own, named = map_nest(lambda x: column(x, place), (args, kwargs), Tensor | Columns)
        return function(*own, **named)

    return Columns(map(one, range(width)))


def _is_last(value: Held, dim: int) -> bool:
    return dim in (-1, len(value.shape) - 1)


def _along(
    target: Operation, shape: Shape, value: Held, dim: int, *rest: object, **kwargs: object
) -> Columns | None:
    """An operation on one of the other dimensions."""
    if _is_last(value, dim):
        return None
    dim %= len(value.shape)
    if target is aten.gather.default:
        return by_column(lambda x, index: target(x, dim, index), shape[-1], value, rest[0])
    return by_column(lambda x: target(x, dim, *rest, **kwargs), shape[-1], value)


def _select(target: Operation, shape: Shape, value: Held, dim: int, place: int) -> Held | None:
    if _is_last(value, dim):
        return column(value, place)
    return _along(target, shape, value, dim, place)


def _slice(
    target: Operation, shape: Shape, value: Held, dim: int = 0, *bounds: int | None
) -> Columns | None:
    if not _is_last(value, dim):
        return _along(target, shape, value, dim, *bounds)
    places = range(value.shape[-1])[slice(*bounds, *[None] * (3 - len(bounds)))]
    return Columns(column(value, place) for place in places) if places else None


def _unbind(target: Operation, shape: Shape, value: Held, dim: int = 0) -> list[Tensor] | None:
    return value.parts if isinstance(value, Columns) and _is_last(value, dim) else None


def _reshape(target: Operation, shape: Shape, value: Held, *_: object, **__: object) -> Held | None:
    if not isinstance(value, Columns) or not shape:
        return None
    if target is aten.expand.default:
        return by_column(lambda x: x.expand(shape[:-1]), shape[-1], value)
    if shape[-1] == value.shape[-1]:
        return by_column(lambda x: x.reshape(shape[:-1]), shape[-1], value)
    return value.parts[0].reshape(shape) if len(value.parts) == 1 else None


def _stack(target: Operation, shape: Shape, values: Sequence[Held], dim: int = 0) -> Columns | None:
    whole = [x for x in values if not isinstance(x, Columns)]
    if dim not in (-1, len(shape) - 1) or len(whole) < len(values):
        return None
    return Columns(whole)


def _cat(target: Operation, shape: Shape, values: Sequence[Held], dim: int = 0) -> Columns | None:
    if dim not in (-1, len(shape) - 1):
        return None
    return Columns(column(x, place) for x in values for place in range(x.shape[-1]))


def _reduce(
    target: Operation,
    shape: Shape,
    value: Held,
    dims: Iterable[int] | None = (),
    keep: bool = False,
) -> Held | None:
    rank = len(value.shape)
    dims = {dim % rank for dim in dims or range(rank)}
    others = sorted(dims - {rank - 1})
    if not isinstance(value, Columns) or not value.parts[0].is_floating_point():
        return None
    if rank - 1 not in dims:
        return by_column(lambda x: target(x, others, keep), shape[-1], value)
    joined = reduce(torch.maximum if target is aten.amax.default else torch.add, value.parts)
    return (target(joined, others) if others else joined).reshape(shape)


def _matvec(target: Operation, shape: Shape, matrix: Held, vector: Held) -> Columns:
    def row(i: int) -> Tensor:
        terms = (column(matrix, j)[..., i] * column(vector, j) for j in range(vector.shape[-1]))
        return reduce(torch.add, terms).reshape(shape[:-1])

    return Columns(map(row, range(shape[-1])))


RULES: dict[object, Callable[..., Held | list[Tensor] | None]] = {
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
"""Operations on columns, from (operation, result's shape, *arguments). None declines."""
