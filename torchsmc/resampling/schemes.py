"""The classical schemes, as functions from log weights to indices.

Each lays M sorted points on [0, 1) and gives particle j those in its stretch of the distribution
function. They differ only in the points. Counting the points below each particle's upper end, then
marking where each particle's offspring stop, takes O(N + M) with no search.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..tensors.arrays import Array, as_tensor
from ..tensors.checks import check_count
from ..tensors.context import is_host, widest_float
from ..tensors.pytree import pad_right
from ..tensors.torch_compat import has_values
from ..tensors.weights import (
    fixed_point_cumsum,
    invert_fixed_point_cdf,
    normalise,
    uniforms,
    weights_cdf,
)

MOST_PARTICLES = 2**28
"""Up to here, a float32 uniform added to a count in float64 is exact."""

Scheme = Callable[[Tensor, int], Tensor]
"""From normalised weights `(N, *batch)` and M, to sorted indices `(M, *batch)`."""


def systematic(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Systematic resampling (Kitagawa, 1996): the points (i + u) / M, with one uniform u.

    Args:
        log_weights: `(N, *batch)`, normalised or not.
        num_samples: M, by default N.

    Returns:
        Indices along dimension 0, `(M, *batch)`, in ascending order.

    Example:
        >>> systematic(torch.tensor([0.5, 0.0, 0.5]).log(), 4)
        tensor([0, 0, 2, 2])
    """
    return _checked(draw_systematic, log_weights, num_samples)


def stratified(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Stratified resampling (Kitagawa, 1996): the points (i + u_i) / M. See `systematic`."""
    return _checked(draw_stratified, log_weights, num_samples)


def multinomial(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Multinomial resampling: M independent draws, returned sorted. See `systematic`."""
    return _checked(draw_multinomial, log_weights, num_samples)


def residual(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Residual resampling (Liu and Chen, 1998): floor(M w) copies of each, the rest multinomial.

    See `systematic`.
    """
    return _checked(draw_residual, log_weights, num_samples)


def branching(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Tree-based branching (Crisan and Lyons, 2002): each count is M w, rounded up or down.

    Their sum is M, and none could have less variance. Unlike those of `systematic`, the counts are
    never positively correlated. See `systematic`.
    """
    return _checked(draw_branching, log_weights, num_samples)


def draw_systematic(weights: Tensor, size: int) -> Tensor:
    """`systematic`, as a `Scheme`."""
    offset = _offsets(weights.shape[1:], weights)
    if not is_host(weights.device):
        return _searched(weights, offset, size)
    return indices_from(systematic_ends(weights, offset, size), size)


def draw_stratified(weights: Tensor, size: int) -> Tensor:
    """`stratified`, as a `Scheme`."""
    offsets = _offsets((size, *weights.shape[1:]), weights)
    if not is_host(weights.device):
        return _searched(weights, offsets, size)
    return indices_from(stratified_ends(weights, offsets), size)


def draw_multinomial(weights: Tensor, size: int) -> Tensor:
    """`multinomial`, as a `Scheme`."""
    arrivals = _arrivals(size, weights)
    points = arrivals[:-1] / arrivals[-1] * size
    return indices_from(count_below(points, weights_cdf(weights) * size), size)


def draw_residual(weights: Tensor, size: int) -> Tensor:
    """`residual`, as a `Scheme`."""
    cdf = weights_cdf(weights)
    expected = cdf.diff(dim=0, prepend=torch.zeros_like(cdf[:1])) * size
    # Without the slack, equal weights that round to just under 1 / M would get no sure copy.
    sure = (expected * (1 + min(1e-6, 0.5 / size))).floor()
    remaining = (size - sure.sum(0, keepdim=True)).clamp(min=0)
    arrivals = _arrivals(size, weights)
    points = arrivals[:-1] / arrivals.gather(0, remaining.long().clamp(0, size)) * remaining
    extra = count_below(points, weights_cdf((expected - sure).clamp(min=0) / size) * remaining)
    return indices_from(sure.long().cumsum(0) + extra, size)


def draw_branching(weights: Tensor, size: int) -> Tensor:
    """`branching`, as a `Scheme`, on the tree that splits off one particle at a time.

    The offspring up to each particle are their mean rounded down, and one more with the chance of
    what was cut off. That one is gained or lost only as often as the change in the chance requires.
    """
    upper = weights_cdf(weights) * size
    now, u = upper.frac(), _offsets(weights.shape, weights)
    was = torch.cat([torch.zeros_like(now[:1]), now[:-1]])
    gained = u * (1 - was) < now - was
    changed = gained | ((now < was) & (u * was >= now))
    changes = changed.cumsum(0)  # Each particle is as the last change left it.
    outcomes = changes.new_zeros(len(changes) + 1, *changes.shape[1:])
    outcomes = outcomes.scatter_add(0, changes, gained.long())
    return indices_from(upper.long() + outcomes.gather(0, changes), size)


def systematic_ends(weights: Tensor, offset: Tensor, size: int) -> Tensor:
    """How many of the points (i + 1 - offset) / M lie at or below each particle's upper end."""
    return torch.add(offset, weights_cdf(weights), alpha=size).long()


def stratified_ends(weights: Tensor, offsets: Tensor) -> Tensor:
    """How many of the points (i + 1 - offsets[i]) / M lie at or below each particle's upper end."""
    scaled = weights_cdf(weights) * len(offsets)
    return (scaled + offsets.gather(0, scaled.long().clamp(0, len(offsets) - 1))).long()


def count_below(points: Tensor, limits: Tensor) -> Tensor:
    """How many of the sorted `points`, about one to a unit, lie below each of `limits`.

    A table gives the count up to each whole number, and four halvings finish the job. That covers
    15 points in a unit; uniform points exceed it once in 10^13 units.
    """
    size = len(points)
    table = _running_count(points.long() + 1, size + 1)
    counts = table.gather(0, limits.long().clamp(0, size))
    padded = torch.cat([points, points.new_full((16, *points.shape[1:]), torch.inf)])
    for stride in (8, 4, 2, 1):
        counts = counts.add(padded[stride - 1 :].gather(0, counts) < limits, alpha=stride)
    return counts


def indices_from(ends: Tensor, size: int) -> Tensor:
    """The sorted indices in which the copies of particle j stop before position `ends[j]`."""
    return _running_count(ends[:-1], size)


def _searched(weights: Tensor, offsets: Tensor, size: int) -> Tensor:
    """On an accelerator each point searches for itself, which fuses with the move that follows."""
    cells = pad_right(torch.arange(size, device=weights.device), weights.dim())
    return invert_fixed_point_cdf(fixed_point_cumsum(weights), cells, offsets, size)


def _running_count(values: Tensor, size: int) -> Tensor:
    """For each whole number below `size`, how many of `values` are at most that."""
    marks = values.new_zeros((size + 1, *values.shape[1:]), dtype=torch.int32)
    marks = marks.scatter_add(0, values.clamp(0, size), marks.new_ones(()).expand_as(values))
    return marks[:size].cumsum(0, dtype=torch.int32).long()


def _offsets(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Uniforms in float32, so that added in float64 to a whole number they never round it up."""
    return torch.rand(shape, dtype=torch.float32, device=like.device)


def _arrivals(size: int, like: Tensor) -> Tensor:
    """M + 1 arrival times of a Poisson process. Over the last, they are M sorted uniforms.

    No gap is zero, so no point falls on an end of the interval.
    """
    gaps = 2.0**-24 - (1 - uniforms((size + 1, *like.shape[1:]), like)).log()
    if not is_host(like.device):  # In integers, the sum cannot dip.
        return (gaps * 2.0**28).long().cumsum(0).to(widest_float(like.device))
    return gaps.cumsum(0, dtype=widest_float(like.device))


def _checked(scheme: Scheme, log_weights: Array, num_samples: int | None) -> Tensor:
    log_weights = as_tensor(log_weights, "log_weights").detach()
    if log_weights.dim() == 0 or len(log_weights) == 0:
        raise ValueError(f"log_weights must have shape (N, *batch), got {tuple(log_weights.shape)}")
    size = len(log_weights) if num_samples is None else check_count("num_samples", num_samples)
    if size > MOST_PARTICLES:
        raise ValueError(f"num_samples is limited to {MOST_PARTICLES:,}, got {size:,}")
    normalised, total = normalise(
        log_weights.to(torch.promote_types(log_weights.dtype, torch.float))
    )
    if total.is_cpu and has_values(total) and not total.isfinite().all():
        raise ValueError("log_weights must not hold NaN or +inf, nor be all -inf")
    return scheme(normalised.exp(), size)


UNCHECKED_SCHEMES: dict[Callable[..., Tensor], Scheme] = {
    systematic: draw_systematic,
    stratified: draw_stratified,
    multinomial: draw_multinomial,
    residual: draw_residual,
    branching: draw_branching,
}
"""The scheme behind each public function, for callers whose weights are already normalised."""
