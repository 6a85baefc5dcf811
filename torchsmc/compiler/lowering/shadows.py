"""Follows single numbers through a graph of tensors.

Each tensor has a shadow, which holds a serial number for each of its entries. Views, copies and
writes act on shadows as they did on the tensors. Every other operation is a `Source` of new serial
numbers. An entry of a result, taken for all the traced particles and batch members at once, is
then followed back to the inputs. If it takes the same way for all of them, that way is its term.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..machine.terms import Sheet, Term
from ..refusals import Unsupported

Make = Callable[..., Sequence[Any]]


class Mixed(Unsupported):
    """The particles do not each go their own, equal way."""

    def __init__(self) -> None:
        super().__init__(
            "the model mixes particles or batch members, shares a draw among them, or treats them "
            "in different ways"
        )


class Shadow:
    """The serial numbers of a tensor's entries, where 0 stands for a zero.

    `constant` is the tensor's place among the graph's constants, if it is one.
    """

    def __init__(self, ids: Tensor, dtype: torch.dtype, constant: Any = None) -> None:
        self.ids, self.dtype, self.constant = ids, dtype, constant


class Source(NamedTuple):
    """Serial numbers from `first` on, `width` to a row. `make` takes the terms of a row's operands.

    `unused` marks the rows that no term has taken, where each may serve only one particle.
    """

    first: int
    width: int
    operands: np.ndarray
    make: Make
    rank: int
    unused: np.ndarray | None


class Pool(NamedTuple):
    """Serial numbers from `first` on, for the numbers in an area."""

    first: int
    area: int


class Follower:
    """The sources of one graph, and the terms found so far.

    Attributes:
        lead: The traced number of particles, and the batch shape.
        fetched: For each column of the table, its area and its places, `(particles, members)`.
        strays: The method of each index that is checked, and the term that says it is in range.
    """

    def __init__(self, sheet: Sheet, lead: tuple[int, ...]) -> None:
        self.sheet, self.lead, self.rank = sheet, lead, 0
        self.fetched: list[tuple[int, np.ndarray]] = []
        self.strays: list[tuple[Any, Term]] = []
        self._sources: list[Source | Pool] = []
        self._firsts, self._next = list[int](), 1
        self._known = {bytes(8 * math.prod(lead)): sheet.number(0, False)}

    def pool(self, area: int, size: int) -> Tensor:
        """The serial numbers of the first entries of an area."""
        return self._add(Pool(self._next, area), size)

    def given(self, terms: list[Term], shape: tuple[int, ...]) -> Tensor:
        """Those of an input whose entries for a particle are these terms."""
        ids = self.rows([], self.lead, len(terms), _never)
        self._known.update(zip(map(np.ndarray.tobytes, self._columns(ids)), terms, strict=True))
        return ids.view(shape)

    def rows(
        self, operands: list[Tensor], shape: Any, width: int, make: Make, random: bool = False
    ) -> Tensor:
        """A new source, `(*shape, width)`. Each of `operands` broadcasts to `(*shape, any)`."""
        count = math.prod(shape)
        parts = [np.broadcast_to(x.numpy(), (*shape, x.shape[-1])) for x in operands]
        table = np.concatenate(parts, -1) if parts else np.empty((*shape, 0), np.int64)
        table = table.reshape(count, table.shape[-1])
        unused = np.ones(count, bool) if random else None
        source = Source(self._next, width, table, make, self.rank, unused)
        return self._add(source, count * width).view(*shape, width)

    def terms(self, ids: Tensor) -> list[Term]:
        """The terms of a tensor whose shape starts with `lead`."""
        return [self._term(column) for column in self._columns(ids)]

    def _columns(self, ids: Tensor) -> np.ndarray:
        return np.ascontiguousarray(ids.numpy().reshape(math.prod(self.lead), -1).T)

    def _add(self, source: Source | Pool, size: int) -> Tensor:
        self._sources.append(source)
        self._firsts.append(self._next)
        self._next += size
        return torch.arange(source.first, self._next)

    def _term(self, wanted: np.ndarray) -> Term:
        known, pending = self._known, [wanted]
        while pending:
            ids = pending[-1]
            if ids.tobytes() in known:
                pending.pop()
                continue
            place = bisect_right(self._firsts, ids.min()) - 1
            if place < 0 or bisect_right(self._firsts, ids.max()) - 1 != place:
                raise Mixed
            source = self._sources[place]
            if isinstance(source, Pool):
                self.sheet.rank = 0
                known[ids.tobytes()] = self.sheet.get("fetch", True, source.area, len(self.fetched))
                self.fetched.append((source.area, (ids - source.first).reshape(self.lead[0], -1)))
                continue
            rows, offsets = np.divmod(ids - source.first, source.width)
            operands = np.ascontiguousarray(source.operands[rows].T)
            missing = [x for x in operands if x.tobytes() not in known]
            if missing:
                pending += missing[::-1]
                continue
            if (offsets != offsets[0]).any() or not _claim(source.unused, rows):
                raise Mixed
            self.sheet.rank = source.rank
            results = source.make(*[known[x.tobytes()] for x in operands])
            for offset, result in zip(range(source.width), results, strict=True):
                term = result if isinstance(result, Term) else self.sheet.number(result, True)
                known[(ids + (offset - offsets[0])).tobytes()] = term
        return known[wanted.tobytes()]


def is_wide(dtype: torch.dtype) -> bool:
    """Whether numbers of this dtype are held in float64."""
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
        raise Unsupported(f"the model computes in {dtype}")
    return dtype not in (torch.float32, torch.bool)


def _claim(unused: np.ndarray | None, rows: np.ndarray) -> bool:
    if unused is None:
        return True
    before = np.count_nonzero(unused)
    unused[rows] = False
    return before - np.count_nonzero(unused) == len(rows)


def _never() -> Any:
    raise Mixed
