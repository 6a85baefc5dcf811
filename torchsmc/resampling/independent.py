"""Independent resampling (Lamberti, Petetin, Desbouvries and Septier, 2017)."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..tensors.checks import check_count
from ..tensors.context import is_host
from ..tensors.func_transforms import is_transformed
from ..tensors.pytree import State, gather_particles, identity_ancestors, tree_map
from ..tensors.ranks import check_group, local_shard
from ..tensors.torch_compat import has_values
from ..tensors.weights import (
    NEG_INF,
    clamp_neg_inf,
    draw_index,
    draw_indices,
    gradient_only,
    log_sum,
    normalise,
)
from .base import Generation, Move, Resampler, ResamplingPolicy
from .classical import ClassicalResampler
from .recycling import recycled_log_weights
from .schemes import multinomial
from .selector import Selector, selector_of

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_MAX_CANDIDATES = 10**10  # A step of one filter; at a few nanoseconds each, about a minute.
LOST_TRACK_MARGIN = (
    25.0  # A log-likelihood this much lower is seven standard deviations from the observation.
)
REMOTE_LOG_LIKELIHOOD = (
    -100.0
)  # One this low is fourteen away, unless the observation has very many numbers.
_WHOLE_TABLE = 2**25  # Numbers in a table of up to 1,000 rows that is kept in one block.
_BLOCK = 2**21  # Numbers in a block of any other table, on a CPU.
_LARGE_BLOCK = 2**26  # And on an accelerator, which needs that many to be busy.


class RowDraws(NamedTuple):
    """What is kept of each row of the table of candidates. Rows are dimension 0."""

    particles: State
    ancestors: Tensor
    log_weights: Tensor
    log_first: Tensor
    score: Tensor | None


class IndependentResampler(Resampler):
    """Gives each new particle a row of candidates of its own, and keeps one from each row.

    The new particles are independent given the old, and so all distinct. A step costs N^2 moves,
    made in blocks of bounded size. With `ess_threshold < 1` a pilot row decides whether to
    resample, and that decision is read from the device once a step.

    Args:
        weighted: False for I-SIR, whose particles have equal weights and whose likelihood estimate
            is biased. True for I-SIR-w, which weights them and is unbiased.
        num_candidates: K. Each row then draws K ancestors by their weights, instead of taking all
            N, and a step costs N K moves.
        group: A `torch.distributed` group to spread the rows over. Every rank makes the same calls
            on the same data, and gets the whole result.

    Reference:
        Lamberti, Petetin, Desbouvries and Septier (2017), Independent resampling sequential Monte
        Carlo algorithms, IEEE Transactions on Signal Processing 65(20).
    """

    group: "ProcessGroup | None" = None

    def __init__(
        self,
        weighted: bool = False,
        num_candidates: int | None = None,
        *,
        group: "ProcessGroup | None" = None,
    ) -> None:
        if not isinstance(weighted, bool):
            raise TypeError(f"weighted must be True or False, got {weighted!r}")
        self.weighted = self.unbiased = weighted
        self.group, self.num_candidates = check_group(group), None
        if num_candidates is not None:
            self.num_candidates = check_count("num_candidates", num_candidates)

    def __repr__(self) -> str:
        name = "independent_weighted" if self.weighted else "independent"
        return name if self.num_candidates is None else f"{name}(K={self.num_candidates})"

    def resample(self, log_weights: Tensor, move: Any) -> Generation:
        """See `Resampler.resample`."""
        return IndependentSelector(self).generation(log_weights, move, len(log_weights))


@selector_of.register(IndependentResampler)
class IndependentSelector(Selector):
    """Makes the table of candidates block by block, and lets a pilot row decide if it is due."""

    default_threshold = 1.0
    decides_on_weights = False

    def __init__(self, resampler: IndependentResampler) -> None:
        super().__init__(resampler)
        self.weighted, self.num_candidates = resampler.weighted, resampler.num_candidates
        self.group = resampler.group

    def generation(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        """`size` new particles, one from each row."""
        if self.group is None:
            rows = self._rows(log_weights, move, size)
        else:
            share = len(local_shard(size, self.group, "rows"))
            rows = RowDraws(
                **move.on_ranks(
                    lambda: self._rows(log_weights, move, share)._asdict(),
                    size,
                    self.group,
                    log_weights,
                )
            )
        if self.weighted:
            new_weights = rows.log_weights
        elif move.may_look and _are_close(sums := rows.log_weights):
            new_weights = (log_sum(sums) - sums.new_full((), size).log()).expand_as(sums)
        else:
            new_weights = _levelled(rows.log_weights)
            move.report_lost_track(lost_track(rows.log_weights, rows.log_first))
        if rows.score is not None:
            new_weights = new_weights + rows.score
        return rows.particles, new_weights - math.log(size), rows.ancestors

    def _rows(self, log_weights: Tensor, move: Move, size: int) -> RowDraws:
        block = size if move.is_single_use else self.block_size(log_weights.shape, move.width, size)
        sizes = [min(block, size - start) for start in range(0, size, block)]
        options = (self.num_candidates, self.weighted)
        if is_transformed():  # A block is repeated by way of hooks, which transforms do not have.
            parts = [draw_rows(log_weights, move, rows, *options) for rows in sizes]
        else:
            parts = [move.in_block(draw_rows, log_weights, rows, *options) for rows in sizes]
        if len(parts) == 1:
            return RowDraws(*parts[0])
        return RowDraws(
            *(tree_map(lambda *p: torch.cat(p), *field) for field in zip(*parts, strict=True))
        )

    def block_size(self, shape: tuple[int, ...], width: int, size: int) -> int:
        """How many of `size` rows the default device makes at once, for weights of this shape."""
        row = (self.num_candidates or shape[0]) * math.prod(shape[1:]) * width
        if size <= 1000 and size * row <= _WHOLE_TABLE:
            return size
        most = max(1, (_BLOCK if is_host(torch.get_default_device()) else _LARGE_BLOCK) // row)
        # Equal blocks share one compiled graph.
        even = (rows for rows in range(min(most, size), most // 2, -1) if size % rows == 0)
        return next(even, min(most, size))

    def advance(self, log_weights: Tensor, move: Move, policy: ResamplingPolicy) -> Generation:
        if policy.threshold in (0, 1):
            return super().advance(log_weights, move, policy)
        # The pilot row is discarded either way: keeping it when it looks good biases the estimate.
        with torch.no_grad():
            pilot, log_total = normalise(move.without_resampling(log_weights)[1])
            due = policy.due(pilot) | (log_total == NEG_INF)
        if has_values(due) and due.numel() == 1:
            return self.resample(log_weights, move) if due else move.without_resampling(log_weights)
        if has_values(due) and not due.any():
            return move.without_resampling(log_weights)
        return self.where(due, log_weights, move)

    start = advance

    def static(self, log_weights: Tensor, move: Move, size: int) -> Generation:
        if self.num_candidates not in (None, len(log_weights)):
            raise ValueError("give num_candidates to importance_resample, not to its resampler")
        _check_table(size, len(log_weights))
        return self.generation(log_weights, move, size)

    def for_adapted_moves(self) -> Selector:
        return selector_of(ClassicalResampler(multinomial))

    def check_size(self, num_particles: int) -> None:
        super().check_size(num_particles)
        _check_table(num_particles, self.num_candidates or num_particles)

    def is_one_graph(
        self, shape: tuple[int, ...], width: int, policy: ResamplingPolicy, grad: bool
    ) -> bool:
        one_block = self.group is None and self.block_size(shape, width, shape[0]) == shape[0]
        return policy.threshold == 0 or (policy.threshold == 1 and one_block and not grad)


def draw_rows(
    log_weights: Tensor, move: Move, size: int, num_candidates: int | None, weighted: bool
) -> RowDraws:
    """The three steps, for `size` rows. Tables have shape `(candidates, rows, *batch)`."""
    # 1. Each row draws a candidate from every ancestor.
    ancestors, log_shares = _ancestors(log_weights, size, num_candidates, move.in_blocks)
    candidates, log_ratios = move(ancestors)

    # 2. A candidate's weight r is its ancestor's times the ratio of its move.
    table = log_shares.to(log_ratios.device) + log_ratios
    log_r = table.detach()
    top = clamp_neg_inf(log_r.amax(0))
    scaled = (log_r - top).exp()

    # 3. Each row keeps one candidate, with probability r over the row's sum S.
    kept = draw_index(scaled)[None]

    log_row_weights = (
        recycled_log_weights(log_r, top, scaled, kept[0]) if weighted else top + scaled.sum(0).log()
    )
    # A view would keep the table, and Inductor makes one of a clone.
    first = log_r[0].clone() if move.may_look else log_r.gather(0, torch.zeros_like(kept))[0]
    return RowDraws(
        particles=tree_map(lambda leaf: leaf[0], gather_particles(candidates, kept)),
        ancestors=ancestors.to(kept.device).gather(0, kept)[0],
        log_weights=log_row_weights,
        log_first=first,
        score=gradient_only(table.gather(0, kept)[0]) if table.requires_grad else None,
    )


def lost_track(log_sums: Tensor, log_first: Tensor) -> Tensor:
    """Positive where the observation lies beyond all the candidates, which equal weights hide.

    The best row then beats the typical row by far, and by a good part of what that beats a single
    candidate by. A sensor that is merely sharp, and aimed among the candidates, gives the first
    sign but not the second: a row then comes nearly all the way. Under a blunt sensor the rows
    differ less, so less is asked of the first sign, and more of the second, if all are `REMOTE_LOG_LIKELIHOOD`.

    Args:
        log_sums: The log of each row's sum S.
        log_first: The log weight of each row's first candidate.
    """
    typical = log_sums.mean(0)
    beyond, gain = log_sums.amax(0) - typical, typical - log_first.mean(0)
    least = (
        (gain / 2)
        .clamp(LOST_TRACK_MARGIN / 5, LOST_TRACK_MARGIN)
        .where(typical < REMOTE_LOG_LIKELIHOOD, LOST_TRACK_MARGIN)
    )
    return (beyond - least.maximum(gain / 4)).nan_to_num(0.0, 0.0, 0.0)


def _are_close(log_sums: Tensor) -> bool:
    """Whether no row is empty, and `lost_track` could find nothing. This reads the device."""
    low, high = log_sums.detach().aminmax()
    return high.item() - low.item() < LOST_TRACK_MARGIN / 5


def _check_table(rows: int, candidates: int) -> None:
    if rows * candidates > _MAX_CANDIDATES:
        raise ValueError(
            f"independent resampling of {rows:,} particles draws {rows * candidates:,} candidates "
            f"a step, over the limit of {_MAX_CANDIDATES:,}. Use fewer particles, or a smaller "
            "num_candidates: IndependentResampler(num_candidates=K) costs N K."
        )


def _ancestors(
    log_weights: Tensor, size: int, num_candidates: int | None, in_blocks: bool
) -> tuple[Tensor, Tensor]:
    """The table of ancestors, and the log of the weight that each passes on."""
    batch = log_weights.shape[1:]
    if num_candidates is None:
        return identity_ancestors(log_weights)[:, None].expand(-1, size, *batch), log_weights[
            :, None
        ]
    own = log_weights[..., :1] if in_blocks else log_weights  # A candidate has one whole ancestor.
    drawn = draw_indices(own, num_candidates * size).view(num_candidates, size, *own.shape[1:])
    drawn = drawn.expand(-1, -1, *batch)
    log_shares = log_weights.new_full((), -math.log(num_candidates))
    if log_weights.requires_grad:
        log_shares = log_shares + gradient_only(gather_particles(log_weights, drawn, len(batch)))
    return drawn, log_shares


def _levelled(log_sums: Tensor) -> Tensor:
    """I-SIR: the rows share the total of their sums equally. An empty row gets nothing."""
    filled = log_sums != NEG_INF
    share = log_sum(log_sums) - filled.sum(0).clamp(min=1).to(log_sums.dtype).log()
    return torch.where(filled, share, NEG_INF)
