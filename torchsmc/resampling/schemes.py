"""The classical resampling schemes, as functions from log weights to indices.

Each scheme puts M sorted points on [0, 1), and copies particle j once for each point in its
interval of the weights' cumulative distribution function (CDF). The schemes differ only in their
points. Counting the points below each particle's CDF value, and then marking where each particle's
copies end, takes O(N + M) with no search.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..tensors.arrays import Array, as_tensor
from ..tensors.checks import check_count
from ..tensors.context import is_host, widest_float
from ..tensors.shapes import pad_right
from ..tensors.torch_compat import has_values
from ..tensors.weights import (
    fixed_point_cumsum,
    invert_fixed_point_cdf,
    normalise,
    running_sum,
    uniforms,
    weights_cdf,
)

MAX_PARTICLES = 2**28
"""Up to this size, a float32 uniform added to a count in float64 is exact."""

Scheme = Callable[[Tensor, int], Tensor]
"""Takes normalised weights `(N, *batch)` and M, and returns sorted indices `(M, *batch)`."""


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
    return _check_and_draw(draw_systematic, log_weights, num_samples)


def stratified(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Stratified resampling (Kitagawa, 1996): the points (i + u_i) / M. See `systematic`."""
    return _check_and_draw(draw_stratified, log_weights, num_samples)


def multinomial(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Multinomial resampling: M independent draws, returned sorted. See `systematic`."""
    return _check_and_draw(draw_multinomial, log_weights, num_samples)


def residual(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Residual resampling (Liu and Chen, 1998): floor(M w) copies of each, the rest multinomial.

    See `systematic`.
    """
    return _check_and_draw(draw_residual, log_weights, num_samples)


def branching(log_weights: Tensor, num_samples: int | None = None) -> Tensor:
    """Tree-based branching (Crisan and Lyons, 2002): each count is M w, rounded up or down.

    The counts sum to M, and each has the least possible variance. Unlike those of `systematic`,
    they are never positively correlated. See `systematic`.
    """
    return _check_and_draw(draw_branching, log_weights, num_samples)


def draw_systematic(weights: Tensor, size: int) -> Tensor:
    """`systematic`, as a `Scheme`."""
    offset = _offsets(weights.shape[1:], weights)
    if not is_host(weights.device):
        return _indices_by_search(weights, offset, size)
    return indices_from(systematic_ends(weights, offset, size), size)


def draw_stratified(weights: Tensor, size: int) -> Tensor:
    """`stratified`, as a `Scheme`."""
    offsets = _offsets((size, *weights.shape[1:]), weights)
    if not is_host(weights.device):
        return _indices_by_search(weights, offsets, size)
    return indices_from(stratified_ends(weights, offsets), size)


def draw_multinomial(weights: Tensor, size: int) -> Tensor:
    """`multinomial`, as a `Scheme`."""
    arrivals = _poisson_arrivals(size, weights)
    points = arrivals[:-1] / arrivals[-1] * size
    return indices_from(count_below(points, weights_cdf(weights) * size), size)


def draw_residual(weights: Tensor, size: int) -> Tensor:
    """`residual`, as a `Scheme`."""
    cdf = weights_cdf(weights)
    expected = cdf.diff(dim=0, prepend=torch.zeros_like(cdf[:1])) * size
    # Without the slack, equal weights that round to just under 1 / M would get no certain copy.
    certain = (expected * (1 + min(1e-6, 0.5 / size))).floor()
    remaining = (size - certain.sum(0, keepdim=True)).clamp(min=0)
    arrivals = _poisson_arrivals(size, weights)
    points = arrivals[:-1] / arrivals.gather(0, remaining.long().clamp(0, size)) * remaining
    extra = count_below(points, weights_cdf((expected - certain).clamp(min=0) / size) * remaining)
    return indices_from(running_sum(certain.long()) + extra, size)


def draw_branching(weights: Tensor, size: int) -> Tensor:
    """`branching`, as a `Scheme`, on the tree that splits off one particle at a time.

    The cumulative count of copies up to each particle is its expectation rounded down, plus one
    with probability equal to the fractional part. From one particle to the next, that extra copy is
    gained or lost only as often as the change in its probability requires.
    """
    expected = weights_cdf(weights) * size
    fraction = expected.frac()
    u = _offsets(weights.shape, weights)
    previous = torch.cat([torch.zeros_like(fraction[:1]), fraction[:-1]])
    gained = u * (1 - previous) < fraction - previous
    changed = gained | ((fraction < previous) & (u * previous >= fraction))
    changes = running_sum(changed)  # Each particle is rounded as the latest change decided.
    outcomes = changes.new_zeros(len(changes) + 1, *changes.shape[1:])
    outcomes = outcomes.scatter_add(0, changes, gained.long())
    return indices_from(expected.long() + outcomes.gather(0, changes), size)


def systematic_ends(weights: Tensor, offset: Tensor, size: int) -> Tensor:
    """Count the points (i + 1 - offset) / M at or below each particle's CDF value."""
    return torch.add(offset, weights_cdf(weights), alpha=size).long()


def stratified_ends(weights: Tensor, offsets: Tensor) -> Tensor:
    """Count the points (i + 1 - offsets[i]) / M at or below each particle's CDF value."""
    scaled = weights_cdf(weights) * len(offsets)
    return (scaled + offsets.gather(0, scaled.long().clamp(0, len(offsets) - 1))).long()


def count_below(points: Tensor, limits: Tensor) -> Tensor:
    """Count the sorted `points` below each of `limits`, given about one point per unit interval.

    A table gives the count up to each integer, and four steps of binary search do the rest. That
    allows 15 points in a unit interval; uniform points exceed that once in 10^13 intervals.
    """
    size = len(points)
    table = _running_count(points.long() + 1, size + 1)
    counts = table.gather(0, limits.long().clamp(0, size))
    padded = torch.cat([points, points.new_full((16, *points.shape[1:]), torch.inf)])
    for stride in (8, 4, 2, 1):
        counts = counts.add(padded[stride - 1 :].gather(0, counts) < limits, alpha=stride)
    return counts


def indices_from(ends: Tensor, size: int) -> Tensor:
    """Return the sorted indices in which the copies of particle j end before `ends[j]`."""
    return _running_count(ends[:-1], size)


def _indices_by_search(weights: Tensor, offsets: Tensor, size: int) -> Tensor:
    """Find each point's particle by a search. On an accelerator this fuses with the next move."""
    cells = pad_right(torch.arange(size, device=weights.device), weights.dim())
    return invert_fixed_point_cdf(fixed_point_cumsum(weights), cells, offsets, size)


def _running_count(values: Tensor, size: int) -> Tensor:
    """For each integer i below `size`, count the `values` that are at most i."""
    marks = values.new_zeros((size + 1, *values.shape[1:]), dtype=torch.int32)
    marks = marks.scatter_add(0, values.clamp(0, size), marks.new_ones(()).expand_as(values))
    return running_sum(marks[:size], torch.int32).long()


def _offsets(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Draw uniforms in float32, so that adding one to an integer in float64 never rounds up."""
    return torch.rand(shape, dtype=torch.float32, device=like.device)


def _poisson_arrivals(size: int, like: Tensor) -> Tensor:
    """Draw M + 1 Poisson arrival times. Divided by the last, the others are sorted uniforms.

    No waiting time is zero, so no point falls on an end of the interval.
    """
    waits = 2.0**-24 - (1 - uniforms((size + 1, *like.shape[1:]), like)).log()
    if not is_host(like.device):  # A parallel sum of floats can decrease. One of integers cannot.
        return running_sum((waits * 2.0**28).long()).to(widest_float(like.device))
    return waits.cumsum(0, dtype=widest_float(like.device))


def _check_and_draw(scheme: Scheme, log_weights: Array, num_samples: int | None) -> Tensor:
    """Validate and normalise a user's log weights, and apply `scheme` to them."""
    log_weights = as_tensor(log_weights, "log_weights").detach()
    if log_weights.dim() == 0 or len(log_weights) == 0:
        raise ValueError(f"log_weights must have shape (N, *batch), got {tuple(log_weights.shape)}")
    size = len(log_weights) if num_samples is None else check_count("num_samples", num_samples)
    if size > MAX_PARTICLES:
        raise ValueError(f"num_samples is limited to {MAX_PARTICLES:,}, got {size:,}")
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
