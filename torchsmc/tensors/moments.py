"""Weighted means, variances, covariances and quantiles.

Values have shape `(N, *batch, *event)`. Weights have shape `(N, *batch)` and are normalised.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .arrays import Array, as_tensor
from .context import full_precision, widest_float
from .pytree import State, UserState, tree_map
from .shapes import pad_right
from .torch_compat import has_values
from .weights import weights_cdf

_HIGH_PRECISION = (torch.float64, torch.int64, torch.int32)  # More digits than float32.


def promote_precision(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the values and weights in float64, if the values have more digits than float32.

    The weights are normalised again. In float32 they sum to 1 only within 1e-7, which would move a
    mean of 3e8 by 30 and add 900 to the variance.
    """
    widest = widest_float(weights.device)
    if values.dtype not in _HIGH_PRECISION or weights.dtype == widest:
        return values, weights
    weights = weights.to(widest)
    return values.to(widest), weights / weights.sum(0).clamp(min=torch.finfo(widest).tiny)


def estimate_dtype(values: Tensor, weights: Tensor) -> torch.dtype:
    """Return the dtype of an estimate from these values and weights."""
    return torch.promote_types(values.dtype, weights.dtype)


def mean(values: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted mean. A value of weight zero is ignored, even if it is infinite."""
    dtype = estimate_dtype(values, weights)
    values, weights = promote_precision(values, weights)
    weights = pad_right(weights, values.dim())
    return torch.where(weights == 0, 0.0, weights * values).sum(0).to(dtype)


def mean_and_variance(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return the weighted mean and variance of values that hold no NaN.

    Any NaN in the sums then comes from 0 times infinity, so `nansum` can replace a costlier mask.
    """
    dtype = estimate_dtype(values, weights)
    values, weights = promote_precision(values, weights)
    weights = pad_right(weights, values.dim())
    centre = (weights * values).nansum(0)
    deviations = (values if values.is_floating_point() else values.to(centre.dtype)) - centre
    return centre.to(dtype), (deviations * deviations * weights).nansum(0).to(dtype)


@full_precision()
def covariance(values: Tensor, weights: Tensor, centre: Tensor | None = None) -> Tensor:
    """Return the weighted covariance, `(*batch, *event, *event)`, about `centre` or the mean."""
    dtype = estimate_dtype(values, weights)
    values, weights = promote_precision(values, weights)
    centre = mean(values, weights) if centre is None else centre
    batch, event = weights.shape[1:], values.shape[weights.dim() :]
    deviations = (values.to(weights.dtype) - centre).reshape(*weights.shape, -1)
    scaled = torch.where(weights[..., None] == 0, 0.0, deviations * weights.sqrt()[..., None])
    products = torch.einsum("n...i,n...j->...ij", scaled, scaled)
    return products.reshape(batch + event + event).to(dtype)


@full_precision()
def expectation(f: Callable[[UserState], State], particles: State, weights: Tensor) -> State:
    """Return the weighted mean of `f(particles)`."""

    def average(given: Array) -> Tensor:
        values = as_tensor(given, "the value of a function to average")
        if values.shape[: weights.dim()] != weights.shape:
            raise ValueError(
                f"a function to average must return a tensor whose shape starts with (N, *batch) "
                f"= {tuple(weights.shape)}, got {tuple(values.shape)}"
            )
        return mean(values, weights)

    return tree_map(average, f(particles))


def as_quantile_levels(q: float | Sequence[float] | Tensor, device: torch.device) -> Tensor:
    """Return the quantile levels `q` as a tensor, after checking that they are from 0 to 1."""
    levels = q if isinstance(q, Tensor) else torch.tensor(q, dtype=torch.float64, device="cpu")
    if levels.dim() > 1 or (has_values(levels) and not ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(f"quantiles must be numbers between 0 and 1, got {q!r}")
    return levels.to(device, widest_float(device))


def quantile(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Return the inverse of the weighted CDF at `levels`: `(*levels.shape, *batch, *event)`."""
    ordered, order = values.to(weights.dtype).sort(0)
    cdf = weights_cdf(pad_right(weights, values.dim()).expand_as(values).gather(0, order))
    # The slack allows for rounded weights. The clamp makes level 0 skip values of weight zero.
    slack = 1 - torch.finfo(weights.dtype).eps * (levels < 1)
    wanted = (levels * slack).clamp(min=torch.finfo(levels.dtype).tiny).reshape(-1)
    wanted = wanted.expand(*values.shape[1:], -1).contiguous()
    found = torch.searchsorted(cdf.movedim(0, -1).contiguous(), wanted).movedim(-1, 0)
    return ordered.gather(0, found.clamp(max=len(values) - 1)).reshape(levels.shape + cdf.shape[1:])
