"""Scalarizes a graph of tensors: finds the scalar expression for each entry of its outputs.

Each tensor is represented by an `IdTensor`, which holds a unique integer id for each entry. Views,
copies and writes act on the ids as they did on the values, so PyTorch itself works out where
entries move. Every other operation gives new ids, and an `OpResults` records how they are computed.

A `Column` is the ids of one entry of a result, for all traced particles and batch elements. It is
followed back to the inputs. If the path is the same for all of them, that path is the entry's term.
Otherwise the model mixes particles, and cannot be lowered.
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
from .cost_model import MAX_TERMS, too_long_error
from .terms import Operand, Term, TermBuilder

RowFunction = Callable[..., Sequence[Operand]]
"""Maps the terms of a row's operands to the row's results."""

Column = bytes
"""One int64 id for each traced particle and batch element."""

_ENTRY_BITS = 36  # An id is the index of its source, followed by this many bits for the entry.
_MAX_SHARED = 2**24  # Caps rows times their sharers, or memory would be quadratic in the batch.


class MixesParticles(Unsupported):
    """The particles are not all computed separately and in the same way."""

    def __init__(self) -> None:
        super().__init__(
            "the model mixes particles or batch elements, shares a draw among them, or treats them "
            "in different ways"
        )


class IdTensor:
    """The ids of a tensor's entries. The id 0 stands for the value zero.

    `constant` is the graph's reference to the tensor, if the tensor is a constant.
    """

    __slots__ = ("constant", "dtype", "ids")

    def __init__(self, ids: Tensor, dtype: torch.dtype, constant: Constant | None = None) -> None:
        self.ids = ids
        self.dtype = dtype
        self.constant = constant


class OpResults(NamedTuple):
    """How an operation's results are computed: in rows of `width` entries, laid out in `shape`.

    Attributes:
        operands: The ids that each row is computed from, `(operands, rows)`.
        make: Computes one row.
        rank: The operation's position in the graph.
        is_random: Whether a row may serve only one particle.
        can_fail: Whether every row must be made, for the sake of its checks.
        taken: Which rows have been made, if `is_random` or `can_fail`.
    """

    shape: tuple[int, ...]
    width: int
    operands: np.ndarray
    make: RowFunction
    rank: int
    is_random: bool
    can_fail: bool
    taken: np.ndarray | None


class StoredTensor(NamedTuple):
    """A tensor whose entries lie in a segment, from the offset `start` on."""

    segment: int
    start: int
    dtype: torch.dtype


class Fetch(NamedTuple):
    """The offsets in a segment of a column's numbers, `(particles, batch elements)`."""

    segment: int
    offsets: np.ndarray

    def differs_between_particles(self) -> bool:
        """Return whether the particles of some batch element have different offsets."""
        return self.offsets.tobytes() != self.offsets[0].tobytes() * len(self.offsets)


class _Visit(NamedTuple):
    """A column that is being followed back: its source, its entries there, and its operands."""

    column: Column
    source: OpResults | StoredTensor
    entries: np.ndarray
    operands: list[Column]
    unvisited: Iterator[Column]


class Scalarizer:
    """Hands out the ids of one graph, and finds the terms that they stand for.

    Attributes:
        lead: The traced number of particles, and the batch shape.
        fetched: The columns of the offset table, through which a program finds its numbers.
        checks: The checks of the rows made so far, each paired with the rank of its operation.
    """

    def __init__(self, builder: TermBuilder, lead: tuple[int, ...]) -> None:
        self.builder = builder
        self.lead = lead
        self.fetched: list[Fetch] = []
        self.checks: list[tuple[int, Check]] = []
        self._length = math.prod(lead)
        # None stands for a source whose columns are all known from the start.
        self._sources: list[OpResults | StoredTensor | None] = [None]
        self._known: dict[Column, Term] = {bytes(8 * self._length): builder.number(0, False)}
        self._claims: list[tuple[np.ndarray, np.ndarray]] = []

    def add_stored(self, stored: StoredTensor, shape: Sequence[int]) -> Tensor:
        """Return the ids of a tensor that the program fetches from memory."""
        return self._add(stored, shape)

    def add_input(self, terms: list[Term], shape: Sequence[int]) -> Tensor:
        """Return the ids of an input whose entries for one particle are `terms`."""
        ids = self._add(None, shape)
        self._known.update(zip(self._columns(ids), terms, strict=True))
        return ids

    def add_results(self, source: OpResults, shape: Sequence[int]) -> Tensor:
        """Return the ids of an operation's results."""
        return self._add(source, shape)

    def terms(self, ids: Tensor) -> list[Term]:
        """Return one particle's terms, for the ids of a tensor whose shape starts with `lead`."""
        return [self._term(column) for column in self._columns(ids)]

    def check_unused_results(self) -> None:
        """Make the unused rows that can fail, since an eager run would raise on them too."""
        for source in reversed(self._sources):
            if isinstance(source, OpResults) and source.can_fail and source.taken is not None:
                remaining = ~source.taken
                splits = self._splits(source.shape)
                if remaining.any() and not any(
                    self._try_split(source, remaining, *split) for split in splits
                ):
                    raise MixesParticles

    def _columns(self, ids: Tensor) -> list[Column]:
        return self._to_columns(ids.numpy().reshape(self._length, -1).T)

    def _to_columns(self, columns: np.ndarray) -> list[Column]:
        data = columns.tobytes()
        size = 8 * self._length
        return [data[start : start + size] for start in range(0, len(data), size)]

    def _add(self, source: OpResults | StoredTensor | None, shape: Sequence[int]) -> Tensor:
        first = len(self._sources) << _ENTRY_BITS
        self._sources.append(source)
        return torch.from_numpy(np.arange(first, first + math.prod(shape)).reshape(shape))

    def _term(self, wanted: Column) -> Term:
        """Return the term of a column.

        The search is depth first with an explicit stack, as a step may exceed the recursion limit.
        """
        known = self._known
        pending = [] if wanted in known else [self._expand(wanted)]
        while pending:
            column, source, entries, operands, unvisited = pending[-1]
            for operand in unvisited:
                if operand not in known:
                    pending.append(self._expand(operand))
                    break
            else:
                pending.pop()
                if isinstance(source, StoredTensor):
                    known[column] = self._fetch(source, entries)
                else:
                    self._make(column, source, entries, operands)
        return known[wanted]

    def _expand(self, column: Column) -> _Visit:
        source_index = int.from_bytes(column[:8], sys.byteorder) >> _ENTRY_BITS
        source = self._sources[source_index]
        entries = np.frombuffer(column, np.int64) - (source_index << _ENTRY_BITS)
        if source is None:
            raise MixesParticles
        if isinstance(source, StoredTensor) or not len(source.operands):
            if np.count_nonzero(entries >> _ENTRY_BITS):
                raise MixesParticles
            return _Visit(column, source, entries, [], iter(()))
        rows = entries if source.width == 1 else entries // source.width
        try:
            operands = self._to_columns(source.operands.take(rows, 1))
        except IndexError:  # Some of the entries are another source's.
            raise MixesParticles from None
        return _Visit(column, source, entries, operands, iter(operands))

    def _fetch(self, stored: StoredTensor, entries: np.ndarray) -> Term:
        self.builder.rank = 0
        self.fetched.append(
            Fetch(stored.segment, (entries + stored.start).reshape(self.lead[0], -1))
        )
        return self.builder.get(
            "fetch", needs_float64(stored.dtype), stored.segment, len(self.fetched) - 1
        )

    def _make(
        self, column: Column, source: OpResults, entries: np.ndarray, operands: list[Column]
    ) -> None:
        """Find the terms of a column, and of the other columns in the same rows."""
        columns = [column]
        if source.width > 1:
            offsets = entries % source.width
            if np.count_nonzero(offsets != offsets[0]):
                raise MixesParticles
            starts = np.frombuffer(column, np.int64) - offsets
            columns = self._to_columns(starts + np.arange(source.width)[:, None])
        if source.taken is not None:
            self._claim(source.taken, entries // source.width, source.is_random)
        self.builder.rank = source.rank
        results = source.make(*map(self._known.__getitem__, operands))
        for result_column, result in zip(columns, results, strict=True):
            self._known[result_column] = (
                result if type(result) is Term else self.builder.number(result, True)
            )
        if len(self.builder.terms) > 2 * MAX_TERMS:  # The estimate was far too low.
            raise too_long_error(len(self.builder.terms))

    def _claim(self, taken: np.ndarray, rows: np.ndarray, exclusive: bool) -> None:
        """Mark rows as made. With `exclusive`, each must be new and serve one particle only."""
        fresh = rows[~taken[rows]]
        if exclusive and len(set(fresh.tolist())) < len(rows):
            raise MixesParticles
        taken[fresh] = True
        self._claims.append((taken, fresh))

    def _splits(self, shape: tuple[int, ...]) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield the ways to split rows of this shape into columns, `(columns, particles * batch)`.

        A row may belong to one particle, to one batch element, or to all. Each way comes with
        whether all particles must then fetch the same numbers, which tells the true split from a
        coincidence of sizes.
        """
        sizes = list(dict.fromkeys(accumulate(shape, operator.mul, initial=1)))
        everyone = self._length
        batch_size = everyone // self.lead[0]
        for owners, same_fetches in (
            (everyone, True),
            (batch_size, True),
            (1, True),
            (everyone, False),
        ):
            if everyone // owners * sizes[-1] > max(_MAX_SHARED, sizes[-1]):
                continue
            for before in sizes if owners > 1 else [1]:
                if before * owners in sizes:
                    rows = np.arange(sizes[-1]).reshape(before, owners, -1).transpose(0, 2, 1)
                    yield np.tile(rows.reshape(-1, owners), everyone // owners), same_fetches

    def _try_split(
        self, source: OpResults, remaining: np.ndarray, split: np.ndarray, same_fetches: bool
    ) -> bool:
        """Try to make the `remaining` rows, split in this way. On failure, undo all changes."""
        known = len(self._known)
        fetched = len(self.fetched)
        checks = len(self.checks)
        self._claims.clear()
        try:
            for rows in split[remaining[split].any(1)]:
                operands = [self._term(x) for x in self._to_columns(source.operands.take(rows, 1))]
                self.builder.rank = source.rank
                source.make(*operands)
            if same_fetches and any(x.differs_between_particles() for x in self.fetched[fetched:]):
                raise MixesParticles
        except MixesParticles:
            while len(self._known) > known:
                self._known.popitem()
            del self.fetched[fetched:], self.checks[checks:]
            for taken, rows in self._claims:
                taken[rows] = False
            return False
        return True


def needs_float64(dtype: torch.dtype) -> bool:
    """Return whether the IR holds numbers of this dtype in float64, and not in float32."""
    if dtype.is_complex or (dtype.is_floating_point and dtype.itemsize < 4):
        raise Unsupported(f"the model computes in {dtype}")
    return dtype not in (torch.float32, torch.bool)
