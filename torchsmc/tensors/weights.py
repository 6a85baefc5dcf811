"""Normalising log weights, and drawing indices from weights.

Particles are dimension 0. A log weight of -inf is a weight of zero.
"""

import torch
from torch import Tensor

from .context import is_host, widest_float

NEG_INF = float("-inf")
_FIXED_POINT_ONE = 2.0**50


def clamp_neg_inf(log_values: Tensor) -> Tensor:
    """Replace -inf by the lowest finite number, which can be subtracted without giving NaN."""
    return log_values.clamp(min=torch.finfo(log_values.dtype).min)


def normalise(log_weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the normalised log weights, and the log of the sum of the weights.

    Weights that are all zero stay zero, with a log sum of -inf and a finite gradient.
    """
    return normalise_and_bound(log_weights)[:2]


def normalise_and_bound(log_weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the two results of `normalise`, and 1 over the largest normalised weight.

    The square of the third result is an upper bound on the ESS. The bound is tight when one
    particle has nearly all the weight.
    """
    largest = (log_weights.detach() if log_weights.requires_grad else log_weights).amax(0)
    shifted = log_weights - clamp_neg_inf(largest)
    total = _at_least_one(shifted.exp().sum(0))
    log_total = total.log()
    return shifted - log_total, largest + log_total, total


def _at_least_one(total: Tensor) -> Tensor:
    """Clamp to at least 1. Unlike `clamp`, pass the gradient of a total that is exactly 1."""
    return total.masked_fill(total < 1, 1.0) if total.requires_grad else total.clamp(min=1.0)


def log_sum(log_weights: Tensor) -> Tensor:
    """Return `logsumexp` along dimension 0, with a finite gradient where every weight is zero."""
    return normalise(log_weights)[1]


def gradient_only(log_values: Tensor) -> Tensor:
    """Return zeros that have the gradient of `log_values`.

    This is the stop-gradient term of Scibior and Wood.
    """
    finite = clamp_neg_inf(log_values)
    return finite - finite.detach()


def effective_sample_size(log_weights: Tensor, criterion: str = "ess") -> Tensor:
    """Return 1 / sum(w^2) for the criterion `"ess"`, else exp(entropy), of normalised weights."""
    weights = log_weights.exp()
    if criterion == "ess":
        return (weights * weights).sum(0).reciprocal()
    return (weights * clamp_neg_inf(log_weights)).sum(0).neg().exp()


def weights_cdf(weights: Tensor) -> Tensor:
    """Return the CDF of weights whose sum is at most about 1,000, or NaN if their sum is 0.

    The CDF never decreases, is constant across a weight of zero, and ends at exactly 1. A CPU adds
    in order, which ensures this. Other devices add in any order, so they sum in integers.
    """
    if is_host(weights.device):
        running = weights.cumsum(0, dtype=torch.float64)
    else:
        running = exact_running_sum(weights)
    return running / running[-1]


def exact_running_sum(weights: Tensor) -> Tensor:
    """Return the cumulative sum of the weights in units of 2^-50, added as integers."""
    return running_sum((weights * _FIXED_POINT_ONE).long()).to(widest_float(weights.device))


def running_sum(values: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    """Return the cumulative sum along dimension 0.

    CUDA sums in parallel only along the last dimension. Along another, one thread adds a column.
    """
    if is_host(values.device):
        return values.cumsum(0, dtype=dtype)
    return values.movedim(0, -1).cumsum(-1, dtype=dtype).movedim(-1, 0)


def fixed_point_cumsum(weights: Tensor) -> Tensor:
    """Return the cumulative sum of normalised weights as int64, in units of 2^-60.

    Integer addition is exact, so the sum never decreases.
    """
    return running_sum((weights * 2.0**60).long())


def invert_fixed_point_cdf(sums: Tensor, cells: Tensor, offsets: Tensor, count: int) -> Tensor:
    """Return the inverse CDF at the points (cells + 1 - offsets) / count, without using float64.

    `sums` comes from `fixed_point_cumsum`. No point is 0 or beyond the last sum, so each point
    selects a particle of positive weight.
    """
    cell_width = sums[-1] // count
    inside = (offsets * cell_width.to(offsets.dtype)).long().minimum(cell_width - 1)
    return _invert_cdf(sums, (cells + 1) * cell_width - inside - 1)


def uniforms(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Return uniform draws on [0, 1), with the device and dtype of `like`."""
    return torch.rand(shape, dtype=like.dtype, device=like.device)


def _invert_cdf(cdf: Tensor, points: Tensor) -> Tensor:
    """Return, for each of the `points` `(M, *batch)`, the first index at which `cdf` exceeds it."""
    found = torch.searchsorted(
        cdf.movedim(0, -1).contiguous(), points.movedim(0, -1).contiguous(), right=True
    )
    # The clamp matters only when all the weights are zero.
    return found.movedim(-1, 0).clamp(max=cdf.shape[0] - 1)


def draw_indices(log_weights: Tensor, num_samples: int) -> Tensor:
    """Draw independent, unsorted indices from normalised log weights: `(num_samples, *batch)`."""
    weights, shape = log_weights.detach().exp(), (num_samples, *log_weights.shape[1:])
    if not is_host(weights.device):
        cells = (uniforms(shape, weights) * 2**23).long().clamp(max=2**23 - 1)
        return invert_fixed_point_cdf(
            fixed_point_cumsum(weights), cells, uniforms(shape, weights), 2**23
        )
    cdf = weights_cdf(weights)
    return _invert_cdf(cdf, uniforms(shape, cdf))


def draw_index(weights: Tensor) -> Tensor:
    """Draw one index along dimension 0 from weights between 0 and 1: `weights.shape[1:]`.

    A cumulative sum is serial, so on the CPU a long column is cut into groups. One draw picks a
    group from the groups' sums, and a second draw picks an index inside the group. An accelerator
    takes the argmax of weight / Exponential(1), the Gumbel-max trick. That is a single reduction,
    so the weights need not be stored.
    """
    size = weights.shape[0]
    if not is_host(weights.device):
        # The smallest uniforms decide the argmax, so a second draw refines them down to 2^-48.
        coarse = (uniforms(weights.shape, weights) * 2**23).floor()
        uniform = (coarse + uniforms(weights.shape, weights) + 2**-25) * 2**-23
        exponential = -(-uniform.clamp(max=1 - 2**-24)).log1p()
        return (weights / exponential).argmax(0)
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
