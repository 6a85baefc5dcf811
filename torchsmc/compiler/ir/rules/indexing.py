"""Indices that are only known as the program runs. One out of range is noted, and never used."""

import math
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from ....backends.cpu.vm.frame import CONSTANTS
from ...errors import NeedsInductor, Unsupported
from ..checks import STRAY_INDEX, STRAY_PLACE
from ..dtypes import is_integer
from ..operation import Operation
from ..scalarize import Mixed, Shadow
from ..terms import Term
from .integers import ON_INTEGERS

_FROM_THE_END = ("index", "index_put", "_index_put_impl", "index_fill")  # These take -1 too.
_OF_PLACES = ("gather", "scatter", "scatter_add")
_FEW_CHOICES = 8
_MOST_CHOICES = 512


def pick(op: Operation) -> list[Tensor]:
    """`index`, `gather`, `index_select` or `embedding`."""
    source: Shadow = op.args[0]
    named = op.named
    given = named["indices"] if op.name in ("index", "embedding") else named["index"]
    if op.name == "index":
        dims = [dim for dim, index in enumerate(given) if index is not None]
    else:
        dims = [named.get("dim", 0) % source.ids.dim()]
    sizes = [source.ids.shape[dim] for dim in dims]
    indices = [
        _checked(op, given[dim] if op.name == "index" else given, source.ids.shape[dim], dim)
        for dim in dims
    ]

    def replayed(ids: Tensor, places: Sequence[Tensor]) -> Tensor:
        """The operation on `ids`, with these indices."""
        if op.name != "index":
            dim = () if op.name == "embedding" else dims
            return op.target(ids, *dim, places[0])
        supply = iter(places)
        return op.target(ids, [x and next(supply) for x in given])

    def choice(places: Sequence[int]) -> Tensor:
        return replayed(source.ids, list(map(torch.full_like, indices, places)))

    def look_up(first: Term, *terms: Term) -> Term:
        column = first.detail[1]
        if op.follower.fetched[column].is_uneven():
            raise Mixed
        offset = op.builder.number(0, True)
        for x, dim in zip(terms, dims, strict=True):
            offset += x * source.ids.stride(dim)
        return op.finished(op.builder.make("lookup", True, offset, detail=(CONSTANTS, column)))

    def select(*terms: Term) -> Term:
        flat = terms[0]
        for x, size in zip(terms[1:], sizes[1:], strict=False):
            flat = flat * size + x
        found, *others = map(op.finished, terms[len(dims) :])
        for place, other in enumerate(others, 1):
            found = flat.eq(place).where(other, found)
        return found

    operands = indices if op.name == "gather" else _aligned(source.ids, dims, indices, replayed)
    if source.constant and math.prod(sizes) > _FEW_CHOICES:
        return [op.each([choice([0] * len(dims)), *operands], look_up)]
    if math.prod(sizes) > _MOST_CHOICES:
        raise NeedsInductor("the model indexes a large tensor that changes from step to step")
    return [op.each([*operands, *map(choice, product(*map(range, sizes)))], select)]


def _aligned(
    source: Tensor,
    dims: list[int],
    indices: list[Tensor],
    replayed: Callable[[Tensor, Sequence[Tensor]], Tensor],
) -> list[Tensor]:
    """The shadow of each index, spread as the entries of the result use it."""
    spread = torch.broadcast_tensors(*indices)
    sizes = [1] * source.dim()
    sizes[dims[0]] = spread[0].numel()
    shape = [sizes[dim] if dim in dims else n for dim, n in enumerate(source.shape)]
    order = torch.arange(spread[0].numel(), device="cpu").view(spread[0].shape)
    places = [order, *[torch.zeros_like(order)] * (len(dims) - 1)]
    return [replayed(index.reshape(sizes).expand(shape), places) for index in spread]


def put(op: Operation) -> list[Tensor]:
    """`index_put` through one mask, or through one index."""
    target, indices, values, *flags = op.args
    adds = any(flags[:1])
    (dim, index), *others = [(dim, x) for dim, x in enumerate(indices) if x is not None]
    new = op.cast(values, op.dtype)
    dims = len(op.shape)
    masks = index.dtype == torch.bool
    rest = dims - dim - (index.ids.dim() if masks else 1)
    if others or (
        new.numel() > math.prod(op.shape[dims - rest :]) if masks else index.ids.dim() > 1
    ):
        raise Unsupported("the model writes through indices that change from step to step")
    if masks:
        mask = index.ids[(..., *[None] * rest)]
        new = new.reshape(new.shape[max(new.dim() - rest, 0) :])
        return [op.each([mask, target.ids, new], lambda *x: _written(op, adds, *x))]
    places = _checked(op, index, op.shape[dim], dim).reshape(-1)
    new = new if index.ids.dim() or new.dim() <= rest else new.unsqueeze(-1 - rest)
    new = new.expand([len(places) if d == dim else n for d, n in enumerate(op.shape)])
    old = target.ids.movedim(dim, -1)
    return [_scattered(op, old, places, new.movedim(dim, -1), adds).movedim(-1, dim)]


def scatter(op: Operation) -> list[Tensor]:
    """`scatter`, `scatter_add`, `index_fill`, `index_copy` or `index_add`."""
    target, dim, given, values = op.args
    old = target.ids.movedim(dim, -1)
    index = _checked(op, given, old.shape[-1], dim)
    if op.name.startswith("index"):
        index = index.reshape(-1).expand(*old.shape[:-1], -1).movedim(-1, dim)
    places = index.movedim(dim, -1)
    if places.shape[:-1] != old.shape[:-1] or op.kwargs:
        raise Unsupported("the model scatters into a part of a tensor")
    if isinstance(values, Shadow):
        new = op.cast(values, op.dtype)[tuple(map(slice, index.shape[: values.ids.dim()]))]
        new = new.expand(index.shape).movedim(dim, -1)
    else:
        new = op.each([], lambda: op.finished(values), ()).expand(places.shape)
    return [_scattered(op, old, places, new, op.name.endswith("add")).movedim(-1, dim)]


def _scattered(op: Operation, old: Tensor, places: Tensor, new: Tensor, adds: bool) -> Tensor:
    size = old.shape[-1]
    count = places.shape[-1]
    if size * count > 10 * _MOST_CHOICES:
        raise NeedsInductor("the model scatters many values")

    def make(*terms: Term) -> list[Term]:
        row = list(terms[:size])
        for place, value in zip(terms[size : size + count], terms[size + count :], strict=True):
            row = [_written(op, adds, place.eq(k), x, value) for k, x in enumerate(row)]
        return row

    return op.rows([old, places, new], old.shape[:-1], size, make)


def _written(op: Operation, adds: bool, mask: Term, old: Term, new: Term) -> Term:
    old = op.finished(old)
    new = op.finished(new)
    if adds and is_integer(op.dtype):
        return ON_INTEGERS["add"](op, old, mask.where(new, 0))
    if adds:
        new = old | new if op.dtype == torch.bool else old + new
    return mask.where(new, old)


def _checked(op: Operation, index: Shadow, size: int, dim: int) -> Tensor:
    """The places from 0 that an index stands for, with 0 for any that is out of range."""
    of_places = op.name in _OF_PLACES or (op.name in ("index_select", "index_add") and dim != 0)

    def make(place: Term) -> Term:
        place = place.to(True)
        if op.name in _FROM_THE_END:
            place = (place < 0).where(place + size, place)
        inside = (place >= 0) & (place < size)
        op.fails(~inside, STRAY_PLACE if of_places else STRAY_INDEX)
        return inside.where(place, 0)

    return op.each([index.ids], make, index.ids.shape, can_fail=True)
