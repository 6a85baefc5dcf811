"""Independent resampling: I-SIR and I-SIR-w (Lamberti, Petetin, Desbouvries and Septier, 2017).

Classical resampling picks all its new particles from one set of candidates, so some are copies.
Here each new particle m has its own row of a table of candidates. Given particles x^j with
weights w^j, transition f, likelihood g and proposal q:

1. Sample. Each row draws a candidate from every ancestor: c[j, m] ~ q(. | x^j, y).
2. Weight. r[j, m] = w^j f(c[j, m] | x^j) g(y | c[j, m]) / q(c[j, m] | x^j, y).
3. Resample. Each row keeps one candidate, with probability r[j, m] / S[m], where S[m] is its sum.

`draw_rows` does these steps. I-SIR then gives the new particles equal weights, and I-SIR-w weights
them as in `recycling`. How a filter schedules the work is in `independent_selector`.
"""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from ..tensors.checks import check_count
from ..tensors.particles import gather_particles, identity_ancestors
from ..tensors.pytree import State, tree_map
from ..tensors.ranks import check_group
from ..tensors.weights import (
    NEG_INF,
    clamp_neg_inf,
    draw_index,
    draw_indices,
    gradient_only,
    log_sum,
)
from .base import Generation, Move, Resampler
from .recycling import recycled_log_weights
from .selector import selector_of

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


class IndependentResampler(Resampler):
    """Draws a separate row of candidates for each new particle, and keeps one from each row.

    The new particles are independent given the old ones, and so all distinct. A step costs N^2
    moves, made in chunks of bounded size. With `ess_threshold < 1`, one extra pilot row decides
    whether to resample, and that decision is read from the device once a step.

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
        self.weighted = weighted
        self.unbiased = weighted
        self.group = check_group(group)
        self.num_candidates = None
        if num_candidates is not None:
            self.num_candidates = check_count("num_candidates", num_candidates)

    def __repr__(self) -> str:
        name = "independent_weighted" if self.weighted else "independent"
        return name if self.num_candidates is None else f"{name}(K={self.num_candidates})"

    def resample(self, log_weights: Tensor, move: Any) -> Generation:
        """See `Resampler.resample`."""
        selector: Any = selector_of(self)  # An `IndependentSelector`, which calls `draw_rows`.
        return selector.draw_generation(log_weights, move, len(log_weights))


class RowDraws(NamedTuple):
    """The result of `draw_rows`: one candidate kept from each of M rows of K candidates.

    Attributes:
        particles: The candidate that each row kept, `(M, *batch, *event)`.
        ancestors: That candidate's ancestor, `(M, *batch)`.
        log_weights: The log of each row's total weight, or for I-SIR-w of its recycled weight.
        kept: The index of the kept candidate in its row, `(1, M, *batch)`.
        log_table: The log of every candidate's weight, with its gradient, `(K, M, *batch)`.
    """

    particles: State
    ancestors: Tensor
    log_weights: Tensor
    kept: Tensor
    log_table: Tensor


def draw_rows(
    log_weights: Tensor, move: Move, num_rows: int, num_candidates: int | None, weighted: bool
) -> RowDraws:
    """Do the three steps for `num_rows` rows. Tables have shape `(candidates, rows, *batch)`."""
    # 1. Sample: each row draws a candidate from every ancestor, or from K random ancestors.
    if num_candidates is None:
        ancestors, log_w = _all_ancestors(log_weights, num_rows)
    else:
        ancestors, log_w = _random_ancestors(log_weights, num_rows, num_candidates, move.in_blocks)
    candidates, log_ratios = move(ancestors)

    # 2. Weight: r is the ancestor's weight w times the incremental weight f g / q.
    log_table = log_w.to(log_ratios.device) + log_ratios
    log_r = log_table.detach()
    log_max = clamp_neg_inf(log_r.amax(0))
    scaled_r = (log_r - log_max).exp()

    # 3. Resample: each row keeps one candidate, with probability r / S.
    kept = draw_index(scaled_r)[None]

    if weighted:
        row_log_weights = recycled_log_weights(log_r, log_max, scaled_r, kept[0])
    else:
        row_log_weights = log_max + scaled_r.sum(0).log()
    return RowDraws(
        particles=tree_map(lambda leaf: leaf[0], gather_particles(candidates, kept)),
        ancestors=ancestors.to(kept.device).gather(0, kept)[0],
        log_weights=row_log_weights,
        kept=kept,
        log_table=log_table,
    )


def equal_log_weights(log_sums: Tensor) -> Tensor:
    """Return the weights of I-SIR: the rows share the total of their sums S equally.

    A row whose candidates all have weight zero gets no share.
    """
    has_weight = log_sums != NEG_INF
    num_sharing = has_weight.sum(0).clamp(min=1).to(log_sums.dtype)
    return torch.where(has_weight, log_sum(log_sums) - num_sharing.log(), NEG_INF)


def _all_ancestors(log_weights: Tensor, num_rows: int) -> tuple[Tensor, Tensor]:
    """Return a table in which every row has all N ancestors, and their log weights."""
    batch = log_weights.shape[1:]
    ancestors = identity_ancestors(log_weights)[:, None].expand(-1, num_rows, *batch)
    return ancestors, log_weights[:, None]


def _random_ancestors(
    log_weights: Tensor, num_rows: int, num_candidates: int, in_blocks: bool
) -> tuple[Tensor, Tensor]:
    """Return a table in which each row draws K ancestors by weight, and log weights of 1 / K."""
    batch = log_weights.shape[1:]
    # In a block filter, all the blocks of a candidate come from the same ancestor.
    logits = log_weights[..., :1] if in_blocks else log_weights
    drawn = draw_indices(logits, num_candidates * num_rows)
    ancestors = drawn.view(num_candidates, num_rows, *logits.shape[1:]).expand(-1, -1, *batch)
    log_w = log_weights.new_full((), -math.log(num_candidates))
    if log_weights.requires_grad:
        log_w = log_w + gradient_only(gather_particles(log_weights, ancestors, len(batch)))
    return ancestors, log_w
