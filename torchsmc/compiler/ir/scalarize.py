"""Follows single numbers through a graph of tensors.

Each tensor has a shadow, which holds a serial number for each of its entries. Views, copies and
writes act on shadows as they did on the tensors. Every other operation is a `OpResults` of new serial
numbers. An entry of a result, taken for all the traced particles and batch members at once, is a
column, which is followed back to the inputs. If it takes the same way for all of them, that way is
its term.
"""

import math
import operator
import sys
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import Unsupported
from ..trace.graph import Constant
from .checks import Check
from .cost_model import MOST_TERMS, too_long
from .terms import Operand, Term, TermBuilder

Make = Callable[..., Sequence[Operand]]
"""From the terms of a row's operands to its results."""

Column = bytes
"""A serial number in int64 for each traced particle and batch member."""

_ENTRY_BITS = 36  # The bits above these hold the place of a serial number's source.
_MOST_SHARED = 2**24  # Rows times all who share each. Memory is quadratic in the batch without it.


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

    __slots__ = ("constant", "dtype", "ids")

    def __init__(self, ids: Tensor, dtype: torch.dtype, constant: Constant | None = None) -> None:
        self.ids = ids
        self.dtype = dtype
        self.constant = constant


class OpResults(NamedTuple):
    """The results of an operation, in rows of `width` that lie in a `shape`.

    Attributes:
        operands: The serial numbers that each row is made of, `(operands, rows)`.
        rank: The place of the operation in the graph.
        is_random: Whether a row may serve only one particle.
        can_fail: Whether every row must be made, for the sake of its checks.
        taken: Which rows have been made, if either of those holds.
    """

    shape: tuple[int, ...]
    width: int
    operands: np.ndarray
    make: Make
    rank: int
    is_random: bool
    can_fail: bool
    taken: np.ndarray | None


class Pool(NamedTuple):
    """The entries of a tensor that lies in an area, from `start` on."""

    area: int
    start: int
    dtype: torch.dtype


class Fetch(NamedTuple):
    """The places in an area of a column's numbers, `(particles, members)`."""

    area: int
    places: np.ndarray

    def is_uneven(self) -> bool:
        """Whether the particles of a member have different places."""
        return self.places.tobytes() != self.places[0].tobytes() * len(self.places)


class Follower:
    """The sources of one graph, and the terms found so far.

    Attributes:
        lead: The traced number of particles, and the batch shape.
        fetched: The columns of the table by which a program finds its numbers.
        checks: Those of the rows made so far, each after the rank of its operation.
    """

    def __init__(self, builder: TermBuilder, lead: tuple[int, ...]) -> None:
        self.builder = builder
        self.lead = lead
        self.fetched: list[Fetch] = []
        self.checks: list[tuple[int, Check]] = []
        self._length = math.prod(lead)
        self._sources: list[OpResults | Pool | None] = [None]  # None, where all columns are known.
        self._known: dict[Column, Term] = {bytes(8 * self._length): builder.number(0, False)}
        self._claims: list[tuple[np.ndarray, np.ndarray]] = []

    def constant_pool(self, pool: Pool, shape: Sequence[int]) -> Tensor:
        """The serial numbers of a tensor that is fetched."""
        return self._add(pool, shape)

    def given(self, terms: list[Term], shape: Sequence[int]) -> Tensor:
        """Those of an input whose entries for a particle are these terms."""
        ids = self._add(None, shape)
        self._known.update(zip(self._columns(ids), terms, strict=True))
        return ids

    def made(self, source: OpResults, shape: Sequence[int]) -> Tensor:
        """Those of a new source."""
        return self._add(source, shape)

    def terms(self, ids: Tensor) -> list[Term]:
        """The terms of a tensor whose shape starts with `lead`."""
        return [self._term(column) for column in self._columns(ids)]

    def check_the_unused(self) -> None:
        """Make the rows that can fail and that no result has needed. Eager makes them too."""
        for source in reversed(self._sources):
            if isinstance(source, OpResults) and source.can_fail and source.taken is not None:
                left = ~source.taken
                ways = self._ways(source.shape)
                if left.any() and not any(self._attempt(source, left, *way) for way in ways):
                    raise Mixed

    def _columns(self, ids: Tensor) -> list[Column]:
        return self._split(ids.numpy().reshape(self._length, -1).T)

    def _split(self, columns: np.ndarray) -> list[Column]:
        data = columns.tobytes()
        size = 8 * self._length
        return [data[start : start + size] for start in range(0, len(data), size)]

    def _add(self, source: OpResults | Pool | None, shape: Sequence[int]) -> Tensor:
        first = len(self._sources) << _ENTRY_BITS
        self._sources.append(source)
        return torch.from_numpy(np.arange(first, first + math.prod(shape)).reshape(shape))

    def _term(self, wanted: Column) -> Term:
        """Depth first, with a stack of its own: a step may be far deeper than Python's."""
        known = self._known
        pending = [] if wanted in known else [self._opened(wanted)]
        while pending:
            column, source, entries, operands = pending[-1]
            for operand in operands:
                if operand not in known:
                    pending.append(self._opened(operand))
                    break
            else:
                pending.pop()
                if isinstance(source, Pool):
                    known[column] = self._fetch(source, entries)
                else:
                    self._make(column, source, entries, operands)
        return known[wanted]

    def _opened(self, column: Column) -> tuple[Column, OpResults | Pool, np.ndarray, list[Column]]:
        """With its source, its entries in that, and the columns that it is made of."""
        place = int.from_bytes(column[:8], sys.byteorder) >> _ENTRY_BITS
        source = self._sources[place]
        entries = np.frombuffer(column, np.int64) - (place << _ENTRY_BITS)
        if source is None:
            raise Mixed
        if isinstance(source, Pool) or not len(source.operands):
            if np.count_nonzero(entries >> _ENTRY_BITS):
                raise Mixed
            return column, source, entries, []
        rows = entries if source.width == 1 else entries // source.width
        try:
            return column, source, entries, self._split(source.operands.take(rows, 1))
        except IndexError:  # Some of the entries are another source's.
            raise Mixed from None

    def _fetch(self, pool: Pool, entries: np.ndarray) -> Term:
        self.builder.rank = 0
        self.fetched.append(Fetch(pool.area, (entries + pool.start).reshape(self.lead[0], -1)))
        return self.builder.get(
            "fetch", needs_float64(pool.dtype), pool.area, len(self.fetched) - 1
        )

    def _make(
        self, column: Column, source: OpResults, entries: np.ndarray, operands: list[Column]
    ) -> None:
        """Find the terms of a column, and of the others in its rows."""
        columns = [column]
        if source.width > 1:
            offsets = entries % source.width
            if np.count_nonzero(offsets != offsets[0]):
                raise Mixed
            starts = np.frombuffer(column, np.int64) - offsets
            columns = self._split(starts + np.arange(source.width)[:, None])
        if source.taken is not None:
            self._claim(source.taken, entries // source.width, source.is_random)
        self.builder.rank = source.rank
        results = source.make(*map(self._known.__getitem__, operands))
        for own, result in zip(columns, results, strict=True):
            self._known[own] = result if type(result) is Term else self.builder.number(result, True)
        if len(self.builder.terms) > 2 * MOST_TERMS:  # The estimate was far too low.
            raise too_long(len(self.builder.terms))

    def _claim(self, taken: np.ndarray, rows: np.ndarray, alone: bool) -> None:
        fresh = rows[~taken[rows]]
        if alone and len(set(fresh.tolist())) < len(rows):
            raise Mixed
        taken[fresh] = True
        self._claims.append((taken, fresh))

    def _ways(self, shape: tuple[int, ...]) -> Iterator[tuple[np.ndarray, bool]]:
        """The ways in which rows of this shape may be shared out, `(columns, particles * members)`.

        They may be the particles', the members' or everyone's. With each comes whether the
        particles must then fetch the same numbers, which tells a true way from a likeness of sizes.
        """
        sizes = list(dict.fromkeys(accumulate(shape, operator.mul, initial=1)))
        everyone = self._length
        members = everyone // self.lead[0]
        for owners, even in ((everyone, True), (members, True), (1, True), (everyone, False)):
            if everyone // owners * sizes[-1] > max(_MOST_SHARED, sizes[-1]):
                continue
            for before in sizes if owners > 1 else [1]:
                if before * owners in sizes:
                    rows = np.arange(sizes[-1]).reshape(before, owners, -1).transpose(0, 2, 1)
                    yield np.tile(rows.reshape(-1, owners), everyone // owners), even

    def _attempt(self, source: OpResults, left: np.ndarray, way: np.ndarray, even: bool) -> bool:
        """Make the rows that are `left`, shared out in this way, or else leave all as it was."""
        known = len(self._known)
        fetched = len(self.fetched)
        checks = len(self.checks)
        self._claims.clear()
        try:
            for rows in way[left[way].any(1)]:
                operands = [self._term(x) for x in self._split(source.operands.take(rows, 1))]
                self.builder.rank = source.rank
                source.make(*operands)
            if even and any(x.is_uneven() for x in self.fetched[fetched:]):
                raise Mixed
        except Mixed:
            while len(self._known) > known:
                self._known.popitem()
            del self.fetched[fetched:], self.checks[checks:]
            for taken, rows in self._claims:
                taken[rows] = False
            return False
        return True


def needs_float64(dtype: torch.dtype) -> bool:
    """Whether numbers of this dtype are held in float64."""
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
        raise Unsupported(f"the model computes in {dtype}")
    return dtype not in (torch.float32, torch.bool)
