"""Arithmetic on log weights. Particles are dimension 0, and -inf is a weight of zero."""

import torch
from torch import Tensor

from .context import is_host, widest_float

NEG_INF = float("-inf")
_UNIT = 2.0**50


def clamp_neg_inf(log_values: Tensor) -> Tensor:
    """-inf raised to the lowest finite number, so that it can be subtracted without a NaN."""
    return log_values.clamp(min=torch.finfo(log_values.dtype).min)


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """The normalised log weights and the log of their sum.

    Weights that are all zero stay so, with a sum of -inf and a finite gradient.
    """
    return normalise_and_bound(log_weights)[:2]


def normalise_and_bound(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `normalise`, and then 1 over the largest weight.

    Its square is no less than the ESS, and equal to it where one particle has nearly all weight.
    """
    top = (log_weights.detach() if log_weights.requires_grad else log_weights).amax(0)
    shifted = log_weights - clamp_neg_inf(top)
    total = _at_least_one(shifted.exp().sum(0))
    log_total = total.log()
    return shifted - log_total, top + log_total, total


def _at_least_one(total: Tensor) -> Tensor:
    """A sum of exactly 1 keeps its gradient, which `clamp` would not pass on."""
    return total.masked_fill(total < 1, 1.0) if total.requires_grad else total.clamp(min=1.0)


def log_sum(log_weights: Tensor) -> Tensor:
    """`logsumexp` along dimension 0, with a finite gradient where every weight is zero."""
    return normalise(log_weights)[1]


def gradient_only(log_values: Tensor) -> Tensor:
    """Zero in value, `log_values` in gradient: the stop-gradient term of Scibior and Wood."""
    finite = clamp_neg_inf(log_values)
    return finite - finite.detach()


def effective_sample_size(log_weights: Tensor, criterion: str = "ess") -> Tensor:
    """1 / sum(w^2), or exp(entropy), of normalised weights."""
    weights = log_weights.exp()
    if criterion == "ess":
        return (weights * weights).sum(0).reciprocal()
    return (weights * clamp_neg_inf(log_weights)).sum(0).neg().exp()


def weights_cdf(weights: Tensor) -> Tensor:
    """The distribution function of weights whose sum is at most about 1,000; NaN if it is 0.

    It never dips, stands still at a weight of zero, and ends on exactly 1. A CPU adds in order,
    which ensures that. Other devices add in any order, so there the sum is taken in integers.
    """
    if is_host(weights.device):
        running = weights.cumsum(0, dtype=torch.float64)
    else:
        running = exact_running_sum(weights)
    return running / running[-1]


def exact_running_sum(weights: Tensor) -> Tensor:
    """The running sum of the weights, in units of 2^-50."""
    return (weights * _UNIT).long().cumsum(0).to(widest_float(weights.device))


def fixed_point_cumsum(weights: Tensor) -> Tensor:
    """The running sum of normalised weights as int64, in units of 2^-60. It cannot dip."""
    return (weights * 2.0**60).long().cumsum(0)


def invert_fixed_point_cdf(sums: Tensor, cells: Tensor, offsets: Tensor, count: int) -> Tensor:
    """The particles under the points (cells + 1 - offsets) / count, with no float64.

    `sums` are `fixed_point_cumsum`. A point is never at 0 nor beyond their end, so it finds some weight.
    """
    cell = sums[-1] // count
    inside = (offsets * cell.to(offsets.dtype)).long().minimum(cell - 1)
    return invert(sums, (cells + 1) * cell - inside - 1)


def uniforms(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Uniform draws on [0, 1), on the device and in the dtype of `like`."""
    return torch.rand(shape, dtype=like.dtype, device=like.device)


def invert(cdf: Tensor, points: Tensor) -> Tensor:
    """For each of `points`, `(M, *batch)`, the first index at which `cdf` exceeds it."""
    found = torch.searchsorted(
        cdf.movedim(0, -1).contiguous(), points.movedim(0, -1).contiguous(), right=True
    )
    # Only weights that are all zero reach the bound.
    return found.movedim(-1, 0).clamp(max=cdf.shape[0] - 1)


def draw_indices(log_weights: Tensor, num_samples: int) -> Tensor:
    """Independent draws from normalised weights, in no order: `(num_samples, *batch)`."""
    weights, shape = log_weights.detach().exp(), (num_samples, *log_weights.shape[1:])
    if not is_host(weights.device):
        cells = (uniforms(shape, weights) * 2**23).long().clamp(max=2**23 - 1)
        return invert_fixed_point_cdf(
            fixed_point_cumsum(weights), cells, uniforms(shape, weights), 2**23
        )
    cdf = weights_cdf(weights)
    return invert(cdf, uniforms(shape, cdf))


def draw_index(weights: Tensor) -> Tensor:
    """One draw along dimension 0 from weights between 0 and 1, in the shape of the rest.

    A running sum is serial, so a long column is cut into groups: one draw picks the group from
    plain sums, and a second picks inside it. An accelerator runs a race of exponential clocks
    instead, which is one reduction, and so needs the weights in no memory.
    """
    size = weights.shape[0]
    if not is_host(weights.device):
        # The race is won in the lower tail, which the second uniform takes down to 2^-48.
        coarse = (uniforms(weights.shape, weights) * 2**23).floor()
        early = (coarse + uniforms(weights.shape, weights) + 2**-25) * 2**-23
        return (weights / -(-early.clamp(max=1 - 2**-24)).log1p()).argmax(0)
    if size <= 32:
        cdf = weights_cdf(weights)
        return (cdf <= uniforms(cdf.shape[1:], cdf)).sum(0).clamp(max=size - 1)
    root = round(size**0.5)
    width = next((w for w in range(root, root // 2, -1) if size % w == 0), root)
    if size % width:
        weights = torch.cat([weights, weights.new_zeros(-size % width, *weights.shape[1:])])
    groups = weights.unflatten(0, (-1, width))
    group = draw_index(groups.sum(1) / width)
    inside = groups.gather(0, group.expand(1, *groups.shape[1:]))[0]
    return (group * width + draw_index(inside)).clamp(max=size - 1)
