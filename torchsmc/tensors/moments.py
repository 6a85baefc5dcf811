"""Estimates from values `(N, *batch, *event)` and normalised weights `(N, *batch)`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .arrays import Array, as_tensor
from .context import full_precision, widest_float
from .pytree import State, pad_right, tree_map
from .torch_compat import has_values
from .weights import weights_cdf

_LONG = (torch.float64, torch.int64, torch.int32)  # Those with more digits than float32.


def widened(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Both in a precision that keeps the digits of the values.

    Weights in float32 sum to 1 only within 1e-7, which would move a mean of 3e8 by 30 and add 900
    to the variance. So they are normalised again.
    """
    widest = widest_float(weights.device)
    if values.dtype not in _LONG or weights.dtype == widest:
        return values, weights
    weights = weights.to(widest)
    return values.to(widest), weights / weights.sum(0).clamp(min=torch.finfo(widest).tiny)


def estimate_dtype(values: Tensor, weights: Tensor) -> torch.dtype:
    """That of an estimate."""
    return torch.promote_types(values.dtype, weights.dtype)


def mean(values: Tensor, weights: Tensor) -> Tensor:
    """The weighted mean. A value of weight zero counts for nothing, even an infinite one."""
    dtype = estimate_dtype(values, weights)
    values, weights = widened(values, weights)
    weights = pad_right(weights, values.dim())
    return torch.where(weights == 0, 0.0, weights * values).sum(0).to(dtype)


def mean_and_variance(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Both at less cost, for values known to hold no NaN: any that arises is 0 times infinity."""
    dtype = estimate_dtype(values, weights)
    values, weights = widened(values, weights)
    weights = pad_right(weights, values.dim())
    centre = (weights * values).nansum(0)
    deviations = (values if values.is_floating_point() else values.to(centre.dtype)) - centre
    return centre.to(dtype), (deviations * deviations * weights).nansum(0).to(dtype)


@full_precision()
def covariance(values: Tensor, weights: Tensor, centre: Tensor | None = None) -> Tensor:
    """The weighted covariance, `(*batch, *event, *event)`, about the mean or a `centre`."""
    dtype = estimate_dtype(values, weights)
    values, weights = widened(values, weights)
    centre = mean(values, weights) if centre is None else centre
    batch, event = weights.shape[1:], values.shape[weights.dim() :]
    deviations = (values.to(weights.dtype) - centre).reshape(*weights.shape, -1)
    scaled = torch.where(weights[..., None] == 0, 0.0, deviations * weights.sqrt()[..., None])
    products = torch.einsum("n...i,n...j->...ij", scaled, scaled)
    return products.reshape(batch + event + event).to(dtype)


@full_precision()
def expectation(f: Callable[[State], State], particles: State, weights: Tensor) -> State:
    """The weighted mean of `f(particles)`."""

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
    """The levels of quantiles, as a tensor."""
    levels = q if isinstance(q, Tensor) else torch.tensor(q, dtype=torch.float64, device="cpu")
    if levels.dim() > 1 or (has_values(levels) and not ((levels >= 0) & (levels <= 1)).all()):
        raise ValueError(f"quantiles must be numbers between 0 and 1, got {q!r}")
    return levels.to(device, widest_float(device))


def quantile(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """The inverse of the weighted distribution function, `(*levels.shape, *batch, *event)`."""
    ordered, order = values.to(weights.dtype).sort(0)
    cdf = weights_cdf(pad_right(weights, values.dim()).expand_as(values).gather(0, order))
    # The floor keeps level 0 off the values of weight zero; the slack forgives rounded weights.
    slack = 1 - torch.finfo(weights.dtype).eps * (levels < 1)
    wanted = (levels * slack).clamp(min=torch.finfo(levels.dtype).tiny).reshape(-1)
    wanted = wanted.expand(*values.shape[1:], -1).contiguous()
    found = torch.searchsorted(cdf.movedim(0, -1).contiguous(), wanted).movedim(-1, 0)
    return ordered.gather(0, found.clamp(max=len(values) - 1)).reshape(levels.shape + cdf.shape[1:])
