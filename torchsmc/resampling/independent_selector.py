"""Runs independent resampling inside a filter. The method itself is in `independent`.

This file decides when to resample, splits the table of candidates into chunks that fit in memory,
spreads them over ranks, and adds the gradient's score terms and the check for a lost track.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.context import is_host
from ..tensors.func_transforms import is_transformed
from ..tensors.pytree import State, UserState, tree_map
from ..tensors.ranks import local_shard
from ..tensors.torch_compat import has_values
from ..tensors.weights import NEG_INF, gradient_only, log_sum, normalise
from .base import Generation, Move, ResamplingPolicy
from .classical import ClassicalResampler
from .independent import IndependentResampler, draw_rows, equal_log_weights
from .lost_track import lost_track_evidence, rows_are_close
from .schemes import multinomial
from .selector import Selector, selector_of

_MAX_CANDIDATES = 10**10  # In one step of one filter. At a few nanoseconds each, about a minute.

# A table within both of these limits is made in one chunk.
_MAX_UNSPLIT_ROWS = 1000
_MAX_UNSPLIT_NUMEL = 2**25

# The size of a chunk of any other table. An accelerator needs larger chunks to stay busy.
_CPU_CHUNK_NUMEL = 2**21
_ACCELERATOR_CHUNK_NUMEL = 2**26


class _RowResults(NamedTuple):
    """What is kept of each row, along dimension 0, once the table has been freed.

    Attributes:
        particles: As for `RowDraws`.
        ancestors: As for `RowDraws`.
        log_weights: As for `RowDraws`.
        log_first: The log weight of the row's first candidate, to detect a lost track.
        score: Zeros that carry the gradient of the kept candidate's log weight, or None.
    """

    particles: State
    ancestors: Tensor
    log_weights: Tensor
    log_first: Tensor
    score: Tensor | None


@selector_of.register(IndependentResampler)
class IndependentSelector(Selector):
    """Makes the table of candidates in chunks of rows, when a pilot row calls for resampling."""

    default_threshold = 1.0
    decides_on_weights = False

    def __init__(self, resampler: IndependentResampler) -> None:
        super().__init__(resampler)
        self.weighted = resampler.weighted
        self.num_candidates = resampler.num_candidates
        self.group = resampler.group

    def advance(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        """Resample the batch elements in which a pilot row of N candidates has a low ESS."""
        if policy.threshold in (0, 1):
            return super().advance(log_weights, move, policy)
        # The pilot row is discarded either way: keeping it when it looks good biases the estimate.
        with torch.no_grad():
            pilot, log_total = normalise(move.without_resampling(log_weights)[1])
            due = policy.due(pilot) | (log_total == NEG_INF)
        # Reading `due` makes the host wait for an accelerator, which pays only for a large table.
        size = len(log_weights)
        is_large = self.rows_per_chunk(log_weights.shape, move.width, size) < size
        may_read = has_values(due) and (is_host(due.device) or is_large)
        if may_read and due.numel() == 1:
            return self.resample(log_weights, move) if due else move.without_resampling(log_weights)
        if may_read and not due.any():
            return move.without_resampling(log_weights)
        return self.where(due, log_weights, move)

    start = advance

    def static(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        if self.num_candidates not in (None, len(log_weights)):
            raise ValueError("give num_candidates to importance_resample, not to its resampler")
        _check_table_size(size, len(log_weights))
        return self.draw_generation(log_weights, move, size)

    def for_adapted_moves(self) -> Selector:
        """Return multinomial resampling, which then has the same distribution and costs O(N)."""
        return selector_of(ClassicalResampler(multinomial))

    def check_size(self, num_particles: int) -> None:
        super().check_size(num_particles)
        _check_table_size(num_particles, self.num_candidates or num_particles)

    def is_one_graph(
        self, shape: tuple[int, ...], width: int, policy: ResamplingPolicy, grad: bool
    ) -> bool:
        one_chunk = self.group is None and self.rows_per_chunk(shape, width, shape[0]) == shape[0]
        return policy.threshold == 0 or (policy.threshold == 1 and one_chunk and not grad)

    def draw_generation(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        """Return `size` new particles, one from each row, with their weights and ancestors."""
        rows = self._draw_on_ranks(log_weights, move, size)
        new_weights = rows.log_weights if self.weighted else _checked_equal_weights(rows, move)
        if rows.score is not None:
            new_weights = new_weights + rows.score
        return rows.particles, new_weights - math.log(size), rows.ancestors

    def rows_per_chunk(self, shape: tuple[int, ...], width: int, num_rows: int) -> int:
        """Return the number of rows in a chunk, for log weights of this shape.

        `width` is the number of values in one particle. The size suits the default device.
        """
        row_numel = (self.num_candidates or shape[0]) * math.prod(shape[1:]) * width
        if num_rows <= _MAX_UNSPLIT_ROWS and num_rows * row_numel <= _MAX_UNSPLIT_NUMEL:
            return num_rows
        on_cpu = is_host(torch.get_default_device())
        limit = max(1, (_CPU_CHUNK_NUMEL if on_cpu else _ACCELERATOR_CHUNK_NUMEL) // row_numel)
        largest = min(limit, num_rows)
        # Prefer a divisor of the number of rows, since equal chunks share one compiled graph.
        divisors = (size for size in range(largest, limit // 2, -1) if num_rows % size == 0)
        return next(divisors, largest)

    def _draw_on_ranks(self, log_weights: Tensor, move: Move, num_rows: int) -> _RowResults:
        """Draw all the rows. If there is a process group, each rank draws its share."""
        if self.group is None:
            return self._draw_in_chunks(log_weights, move, num_rows)
        num_local = len(local_shard(num_rows, self.group, "rows"))

        def draw_local() -> dict[str, UserState]:
            return self._draw_in_chunks(log_weights, move, num_local)._asdict()

        return _RowResults(**move.on_ranks(draw_local, num_rows, self.group, log_weights))

    def _draw_in_chunks(self, log_weights: Tensor, move: Move, num_rows: int) -> _RowResults:
        """Draw the rows a chunk at a time. I-SIR-w recycles candidates only within a chunk."""
        if move.is_single_use:
            chunk_size = num_rows
        else:
            chunk_size = self.rows_per_chunk(log_weights.shape, move.width, num_rows)
        sizes = [min(chunk_size, num_rows - start) for start in range(0, num_rows, chunk_size)]
        options = (self.num_candidates, self.weighted)
        if is_transformed():  # `run_chunk` needs saved-tensor hooks, which `torch.func` lacks.
            chunks = [_draw_chunk(log_weights, move, size, *options) for size in sizes]
        else:
            chunks = [move.run_chunk(_draw_chunk, log_weights, size, *options) for size in sizes]
        if len(chunks) == 1:
            return _RowResults(*chunks[0])
        fields = zip(*chunks, strict=True)
        return _RowResults(*(tree_map(lambda *parts: torch.cat(parts), *field) for field in fields))


def _draw_chunk(
    log_weights: Tensor, move: Move, num_rows: int, num_candidates: int | None, weighted: bool
) -> _RowResults:
    """Call `draw_rows`, and keep nothing that has the size of the table."""
    rows = draw_rows(log_weights, move, num_rows, num_candidates, weighted)
    log_r = rows.log_table.detach()
    # A view would keep the whole table in memory, and Inductor turns a clone into a view.
    if move.may_look:
        log_first = log_r[0].clone()
    else:
        log_first = log_r.gather(0, torch.zeros_like(rows.kept))[0]
    score = None
    if rows.log_table.requires_grad:
        score = gradient_only(rows.log_table.gather(0, rows.kept)[0])
    return _RowResults(rows.particles, rows.ancestors, rows.log_weights, log_first, score)


def _checked_equal_weights(rows: _RowResults, move: Move) -> Tensor:
    """Return the weights of I-SIR, and report any lost track to `move`."""
    log_sums = rows.log_weights
    if move.may_look and rows_are_close(log_sums):  # The usual case: nothing to mask or report.
        log_count = log_sums.new_full((), len(log_sums)).log()
        return (log_sum(log_sums) - log_count).expand_as(log_sums)
    log_weights = equal_log_weights(log_sums)
    move.report_lost_track(lost_track_evidence(log_sums, rows.log_first))
    return log_weights


def _check_table_size(rows: int, candidates: int) -> None:
    if rows * candidates > _MAX_CANDIDATES:
        raise ValueError(
            f"independent resampling of {rows:,} particles draws {rows * candidates:,} candidates "
            f"a step, over the limit of {_MAX_CANDIDATES:,}. Use fewer particles, or a smaller "
            "num_candidates: IndependentResampler(num_candidates=K) costs N K."
        )
