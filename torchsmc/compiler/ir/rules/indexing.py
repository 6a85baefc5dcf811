"""The rules for indices that are known only at run time.

An index out of range is reported, and is never used to reach memory.
"""

import math
from collections.abc import Callable, Sequence
from itertools import product

import torch
from torch import Tensor

from ...errors import BetterInPyTorch, Unsupported
from ..checks import BAD_GATHER_INDEX, BAD_INDEX
from ..dtypes import is_integer
from ..operation import Operation
from ..scalarize import IdTensor
from ..terms import Term
from .integers import ON_INTEGERS

_WRAPPING = ("index", "index_put", "_index_put_impl", "index_fill")  # These accept -1.
_LIKE_GATHER = ("gather", "scatter", "scatter_add")
_FEW_CHOICES = 8
_MAX_CHOICES = 512


def select(op: Operation) -> list[Tensor]:
    """Lower `index`, `gather`, `index_select` or `embedding`.

    A large constant table is read from memory. Any other source becomes a chain of `where`s.
    """
    source: IdTensor = op.args[0]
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

    def replayed(ids: Tensor, positions: Sequence[Tensor]) -> Tensor:
        """Apply the operation to `ids`, with these indices."""
        if op.name != "index":
            dim = () if op.name == "embedding" else dims
            return op.target(ids, *dim, positions[0])
        remaining = iter(positions)
        return op.target(ids, [x and next(remaining) for x in given])

    def choice(positions: Sequence[int]) -> Tensor:
        return replayed(source.ids, list(map(torch.full_like, indices, positions)))

    def by_lookup(first: Term, *terms: Term) -> Term:
        offset = op.builder.number(0, True)
        for x, dim in zip(terms, dims, strict=True):
            offset += x * source.ids.stride(dim)
        return op.as_result(op.look_up(first, offset))

    def by_where(*terms: Term) -> Term:
        flat = terms[0]
        for x, size in zip(terms[1:], sizes[1:], strict=False):
            flat = flat * size + x
        found, *others = map(op.as_result, terms[len(dims) :])
        for position, other in enumerate(others, 1):
            found = flat.eq(position).where(other, found)
        return found

    operands = indices if op.name == "gather" else _aligned(source.ids, dims, indices, replayed)
    if source.constant and math.prod(sizes) > _FEW_CHOICES:
        return [op.map_entries([choice([0] * len(dims)), *operands], by_lookup)]
    if math.prod(sizes) > _MAX_CHOICES:
        raise BetterInPyTorch("the model indexes a large tensor that changes from step to step")
    return [op.map_entries([*operands, *map(choice, product(*map(range, sizes)))], by_where)]


def _aligned(
    source: Tensor,
    dims: list[int],
    indices: list[Tensor],
    replayed: Callable[[Tensor, Sequence[Tensor]], Tensor],
) -> list[Tensor]:
    """Return the ids of each index, arranged as the entries of the result use them."""
    spread = torch.broadcast_tensors(*indices)
    sizes = [1] * source.dim()
    sizes[dims[0]] = spread[0].numel()
    shape = [sizes[dim] if dim in dims else n for dim, n in enumerate(source.shape)]
    order = torch.arange(spread[0].numel(), device="cpu").view(spread[0].shape)
    positions = [order, *[torch.zeros_like(order)] * (len(dims) - 1)]
    return [replayed(index.reshape(sizes).expand(shape), positions) for index in spread]


def put(op: Operation) -> list[Tensor]:
    """Lower `index_put` through one mask, or through one index."""
    target, indices, values, *flags = op.args
    adds = any(flags[:1])
    (dim, index), *others = [(dim, x) for dim, x in enumerate(indices) if x is not None]
    new = op.cast(values, op.dtype)
    dims = len(op.shape)
    is_mask = index.dtype == torch.bool
    rest = dims - dim - (index.ids.dim() if is_mask else 1)
    if is_mask:
        is_supported = new.numel() <= math.prod(op.shape[dims - rest :])
    else:
        is_supported = index.ids.dim() <= 1
    if others or not is_supported:
        raise Unsupported("the model writes through indices that change from step to step")
    if is_mask:
        mask = index.ids[(..., *[None] * rest)]
        new = new.reshape(new.shape[max(new.dim() - rest, 0) :])
        return [op.map_entries([mask, target.ids, new], lambda *x: _written(op, adds, *x))]
    positions = _checked(op, index, op.shape[dim], dim).reshape(-1)
    new = new if index.ids.dim() or new.dim() <= rest else new.unsqueeze(-1 - rest)
    new = new.expand([len(positions) if d == dim else n for d, n in enumerate(op.shape)])
    old = target.ids.movedim(dim, -1)
    return [_scattered(op, old, positions, new.movedim(dim, -1), adds).movedim(-1, dim)]


def scatter(op: Operation) -> list[Tensor]:
    """Lower `scatter`, `scatter_add`, `index_fill`, `index_copy` or `index_add`."""
    target, dim, given, values = op.args
    old = target.ids.movedim(dim, -1)
    index = _checked(op, given, old.shape[-1], dim)
    if op.name.startswith("index"):
        index = index.reshape(-1).expand(*old.shape[:-1], -1).movedim(-1, dim)
    positions = index.movedim(dim, -1)
    if positions.shape[:-1] != old.shape[:-1] or op.kwargs:
        raise Unsupported("the model scatters into a part of a tensor")
    if isinstance(values, IdTensor):
        new = op.cast(values, op.dtype)[tuple(map(slice, index.shape[: values.ids.dim()]))]
        new = new.expand(index.shape).movedim(dim, -1)
    else:
        new = op.map_entries([], lambda: op.as_result(values), ()).expand(positions.shape)
    return [_scattered(op, old, positions, new, op.name.endswith("add")).movedim(-1, dim)]


def _scattered(op: Operation, old: Tensor, positions: Tensor, new: Tensor, adds: bool) -> Tensor:
    """Return the ids of `old` with `new` written or added at `positions`, in the last dimension."""
    size = old.shape[-1]
    count = positions.shape[-1]
    if size * count > 10 * _MAX_CHOICES:
        raise BetterInPyTorch("the model scatters many values")

    def make(*terms: Term) -> list[Term]:
        row = list(terms[:size])
        for position, value in zip(terms[size : size + count], terms[size + count :], strict=True):
            row = [_written(op, adds, position.eq(k), x, value) for k, x in enumerate(row)]
        return row

    return op.map_rows([old, positions, new], old.shape[:-1], size, make)


def _written(op: Operation, adds: bool, mask: Term, old: Term, new: Term) -> Term:
    """Return an entry after `new` is written or added to it where `mask` holds."""
    old = op.as_result(old)
    new = op.as_result(new)
    if adds and is_integer(op.dtype):
        return ON_INTEGERS["add"](op, old, mask.where(new, 0))
    if adds:
        new = old | new if op.dtype == torch.bool else old + new
    return mask.where(new, old)


def _checked(op: Operation, index: IdTensor, size: int, dim: int) -> Tensor:
    """Return the ids of an index made non-negative. One out of range is reported, and becomes 0."""
    is_like_gather = op.name in _LIKE_GATHER or (
        op.name in ("index_select", "index_add") and dim != 0
    )

    def make(position: Term) -> Term:
        position = position.to(True)
        if op.name in _WRAPPING:
            position = (position < 0).where(position + size, position)
        inside = (position >= 0) & (position < size)
        op.fail_if(~inside, BAD_GATHER_INDEX if is_like_gather else BAD_INDEX)
        return inside.where(position, 0)

    return op.map_entries([index.ids], make, index.ids.shape, can_fail=True)
