"""Weighted means, variances and quantiles of periodic coordinates, such as angles.

The circular mean is the direction of the weighted sum of unit vectors. Each value is then
unwrapped: shifted by whole periods to within half a period of the mean. The variance, covariance
and quantiles are the ordinary ones of the unwrapped values, about that mean. Quantiles are
therefore in increasing order, and may lie beyond the point where the coordinate wraps round.

Where `periods` is None, each function gives the ordinary estimate of `moments`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor

from . import moments
from .pytree import State
from .shapes import pad_right

Periods: TypeAlias = Tensor | Mapping[str, "Periods"] | None
"""The period of each coordinate of a state (0 if not periodic), with the state's keys."""


def map_with_periods(function: Callable[..., Any], state: State, periods: Periods) -> Any:
    """Apply `function(leaf, periods)` to each leaf. A leaf with no entry in `periods` gets None."""
    if isinstance(state, dict):
        by_key = periods if isinstance(periods, Mapping) else {}
        return {
            key: map_with_periods(function, part, by_key.get(key)) for key, part in state.items()
        }
    return function(state, periods)


def _mean_and_unwrapped(values: Tensor, weights: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """Return the circular mean, and the values unwrapped to within half a period of it.

    Coordinates of period 0 get the ordinary mean and keep their values. The circular mean lies
    within half a period of 0, or between 0 and the period if no value is negative. Both results
    have the dtype that `moments.promote_precision` chooses.
    """
    values, weights = moments.promote_precision(values, weights)
    values = values if values.is_floating_point() else values.to(weights.dtype)
    periods = periods.to(values)
    is_periodic = periods > 0
    period = periods.where(is_periodic, 1.0)
    angles = values.where(is_periodic, 0.0) * (2 * math.pi / period)
    mean_sine = moments.mean(torch.sin(angles), weights)
    mean_cosine = moments.mean(torch.cos(angles), weights)
    direction = torch.atan2(mean_sine, mean_cosine) * (period / (2 * math.pi))
    has_negative = ((values < 0) & (pad_right(weights, values.dim()) > 0)).any(0)
    direction = torch.where(has_negative | (direction >= 0), direction, direction + period)
    unwrapped = values - period * ((values - direction) / period).round()
    centre = direction.where(is_periodic, moments.mean(values, weights))
    return centre, unwrapped.where(is_periodic, values)


def mean(values: Tensor, weights: Tensor, periods: Tensor | None) -> Tensor:
    """Return the weighted mean."""
    if periods is None:
        return moments.mean(values, weights)
    centre, _ = _mean_and_unwrapped(values, weights, periods)
    return centre.to(moments.estimate_dtype(values, weights))


def mean_and_variance(
    values: Tensor, weights: Tensor, periods: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Return the weighted mean, and the mean squared distance from it."""
    if periods is None:
        return moments.mean_and_variance(values, weights)
    dtype = moments.estimate_dtype(values, weights)
    centre, values = _mean_and_unwrapped(values, weights, periods)
    return centre.to(dtype), moments.mean((values - centre) ** 2, weights).to(dtype)


def covariance(values: Tensor, weights: Tensor, periods: Tensor | None) -> Tensor:
    """Return the weighted covariance."""
    if periods is None:
        return moments.covariance(values, weights)
    centre, unwrapped = _mean_and_unwrapped(values, weights, periods)
    dtype = moments.estimate_dtype(values, weights)
    return moments.covariance(unwrapped, weights, centre).to(dtype)


def quantile(values: Tensor, weights: Tensor, periods: Tensor | None, levels: Tensor) -> Tensor:
    """Return the weighted quantiles at `levels`."""
    values = values if periods is None else _mean_and_unwrapped(values, weights, periods)[1]
    return moments.quantile(values, weights, levels)


def difference(first: Tensor, second: Tensor, periods: Tensor | None) -> Tensor:
    """Return `first - second`, wrapped to within half a period of 0."""
    delta = first - second
    if periods is None:
        return delta
    periods = periods.to(delta)
    return delta.where(periods == 0, delta - periods * (delta / periods).round())
