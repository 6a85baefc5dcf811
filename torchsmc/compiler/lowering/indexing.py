"""Indices that are only known as the program runs. One out of range is noted, and never used."""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..machine.frame import CONSTANTS
from ..machine.terms import Term
from ..refusals import Heavy, Unsupported
from .rules import Operation, cast
from .shadows import Mixed, Shadow, is_wide

_UNSIGNED = ("scatter", "scatter_add", "index_copy", "index_add")
_FEW_CHOICES, _MOST_CHOICES = 8, 512


def pick(op: Operation) -> Tensor:
    """`index`, `gather`, `index_select` or `embedding`."""
    source, named = op.args[0], op.named
    given = named["indices"] if op.name in ("index", "embedding") else named["index"]
    if op.name == "index":
        dims = [dim for dim, index in enumerate(given) if index is not None]
        indices = [given[dim].ids for dim in dims]
    else:
        dims, indices = [named.get("dim", 0) % source.ids.dim()], [given.ids]
    sizes, wide = [source.ids.shape[dim] for dim in dims], is_wide(op.dtype)

    def replayed(ids: Tensor, places: Any) -> Tensor:
        """The operation on `ids`, with these indices."""
        if op.name != "index":
            dim = () if op.name == "embedding" else dims
            return op.node.target(ids, *dim, places[0])
        supply = iter(places)
        return op.node.target(ids, [x and next(supply) for x in given])

    def choice(places: Any) -> Tensor:
        return replayed(source.ids, list(map(torch.full_like, indices, places)))

    operands = [_aligned(op, source, dims, x, indices, replayed) for x in indices]

    def checked(terms: Any) -> list[Term]:
        return [_checked(op, x, n, op.name == "index") for x, n in zip(terms, sizes, strict=True)]

    if source.constant and math.prod(sizes) > _FEW_CHOICES:

        def look_up(first: Term, *terms: Term) -> Any:
            places = op.follower.fetched[first.detail[1]][1]
            if (places != places[0]).any():
                raise Mixed
            pairs = zip(checked(terms), dims, strict=True)
            offset: Any = sum(x.to(True) * source.ids.stride(dim) for x, dim in pairs)
            found = first.sheet.make("lookup", True, offset, detail=(CONSTANTS, first.detail[1]))
            return found.to(wide)

        return op.each([choice([0] * len(dims)), *operands], look_up)
    if math.prod(sizes) > _MOST_CHOICES:
        raise Heavy("the model indexes a large tensor that changes from step to step")

    def select(*terms: Term) -> Any:
        flat: Any = 0
        for x, size in zip(checked(terms[: len(dims)]), sizes, strict=True):
            flat = flat * size + x
        found, *others = (x.to(wide) for x in terms[len(dims) :])
        for place, other in enumerate(others, 1):
            found = flat.eq(place).where(other, found)
        return found

    return op.each([*operands, *map(choice, product(*map(range, sizes)))], select)


def _aligned(op: Operation, source: Shadow, dims: Any, index: Tensor, all: Any, replay: Any) -> Any:
    """The shadow of an index, spread as the entries of the result use it."""
    if op.name == "gather":
        return index
    sizes = [1] * source.ids.dim()
    index = torch.broadcast_tensors(index, *all)[0]
    sizes[dims[0]] = index.numel()
    shape = [sizes[dim] if dim in dims else n for dim, n in enumerate(source.ids.shape)]
    order = torch.arange(index.numel()).view(index.shape)
    places = [order, *[torch.zeros_like(order)] * (len(dims) - 1)]
    return replay(index.reshape(sizes).expand(shape), places)


def put(op: Operation) -> Tensor:
    """`index_put` through one mask, or through one index."""
    target, indices, values, *accumulate = op.args
    given = [(dim, index) for dim, index in enumerate(indices) if index is not None]
    (dim, index), new, dims = given[0], cast(op, values, op.dtype), len(op.shape)
    masks = index.dtype == torch.bool
    rest = dims - dim - (index.ids.dim() if masks else 1)
    if len(given) > 1 or (
        new.numel() > math.prod(op.shape[dims - rest :]) if masks else index.ids.dim() > 1
    ):
        raise Unsupported("the model writes through indices that change from step to step")
    if masks:
        mask = index.ids[(..., *[None] * rest)]
        new = new.reshape(new.shape[max(new.dim() - rest, 0) :])
        return op.each([mask, target, new], lambda *x: _written(op, any(accumulate[:1]), *x))
    old = target.ids.movedim(dim, -1)
    new = new if index.ids.dim() or new.dim() <= rest else new.unsqueeze(-1 - rest)
    new = new.expand(
        [index.ids.numel() if d == dim else n for d, n in enumerate(op.shape)]
    ).movedim(dim, -1)
    return _scattered(op, old, index.ids.reshape(-1), new, any(accumulate[:1])).movedim(-1, dim)


def scatter(op: Operation) -> Tensor:
    """`scatter`, `scatter_add`, `index_fill`, `index_copy` or `index_add`."""
    target, dim, index, values = op.args
    if op.name.startswith("index"):
        spread = index.ids.reshape(-1).expand(*target.ids.movedim(dim, -1).shape[:-1], -1)
        index = Shadow(spread.movedim(-1, dim), index.dtype)
    old, places = target.ids.movedim(dim, -1), index.ids.movedim(dim, -1)
    if places.shape[:-1] != old.shape[:-1] or op.kwargs:
        raise Unsupported("the model scatters into a part of a tensor")
    if isinstance(values, Shadow):
        new = values.ids[tuple(map(slice, index.ids.shape[: values.ids.dim()]))]
        new = new.expand(index.ids.shape).movedim(dim, -1)
    else:
        new = op.follower.rows([], (), 1, lambda: [values]).expand(places.shape)
    return _scattered(op, old, places, new, op.name.endswith("add")).movedim(-1, dim)


def _scattered(op: Operation, old: Tensor, places: Tensor, new: Tensor, adds: bool) -> Tensor:
    size, count = old.shape[-1], places.shape[-1]
    if size * count > 10 * _MOST_CHOICES:
        raise Heavy("the model scatters many values")

    def make(*terms: Term) -> list[Any]:
        row = list(terms[:size])
        for place, value in zip(terms[size : size + count], terms[size + count :], strict=True):
            place = _checked(op, place, size, op.name not in _UNSIGNED)
            row = [_written(op, adds, place.eq(k), x, value) for k, x in enumerate(row)]
        return row

    return op.follower.rows([old, places, new], old.shape[:-1], size, make)


def _written(op: Operation, adds: bool, mask: Term, old: Term, new: Term) -> Any:
    old, new = op.finished(old), op.finished(new)
    return mask.where(old + new if adds else new, old)


def _checked(op: Operation, index: Term, size: int, wraps: bool) -> Term:
    index = (index < 0).where(index + size, index) if wraps else index
    inside = (index >= 0) & (index < size)
    op.follower.strays.append((op.node.method, inside))
    return inside.where(index, 0)
