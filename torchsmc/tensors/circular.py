"""Summaries of coordinates that lie on a circle, such as headings.

The mean is the direction of the weighted sum of unit vectors. Each value is then moved by whole
turns to within half a turn of it, and the variance, covariance and quantiles are the plain ones of
those values about that mean. So a band of quantiles is in order, and may reach past the seam.
"""

import math
from collections.abc import Callable, Mapping
from typing import TypeAlias

import torch
from torch import Tensor

from . import moments
from .pytree import State, pad_right

Periods: TypeAlias = Tensor | Mapping[str, "Periods"] | None
"""The period of each coordinate of a state, or 0 for none, under the state's keys."""


def map_with_periods(function: Callable[..., object], state: State, periods: Periods) -> State:
    """`function(leaf, its periods or None)` for each leaf. A dict of periods may lack keys."""
    if isinstance(state, dict):
        by_key = periods if isinstance(periods, Mapping) else {}
        return {
            key: map_with_periods(function, part, by_key.get(key)) for key, part in state.items()
        }
    return function(state, periods)


def centred(values: Tensor, weights: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """The mean, and the values unwrapped about it. Coordinates of period 0 are left as they are.

    The mean is within half a period of 0, or from 0 to the period if no value is negative.
    Both are as precise as `moments.widened` makes them.
    """
    values, weights = moments.widened(values, weights)
    values = values if values.is_floating_point() else values.to(weights.dtype)
    periods = periods.to(values)
    circular = periods > 0
    turn = periods.where(circular, 1.0)
    angles = values.where(circular, 0.0) * (2 * math.pi / turn)
    direction = torch.atan2(*(moments.mean(f(angles), weights) for f in (torch.sin, torch.cos)))
    direction = direction * (turn / (2 * math.pi))
    signed = ((values < 0) & (pad_right(weights, values.dim()) > 0)).any(0)
    direction = torch.where(signed | (direction >= 0), direction, direction + turn)
    unwrapped = values - turn * ((values - direction) / turn).round()
    centre = direction.where(circular, moments.mean(values, weights))
    return centre, unwrapped.where(circular, values)


def mean(values: Tensor, weights: Tensor, periods: Tensor | None) -> Tensor:
    """The weighted mean."""
    if periods is None:
        return moments.mean(values, weights)
    return centred(values, weights, periods)[0].to(moments.estimate_dtype(values, weights))


def mean_and_variance(
    values: Tensor, weights: Tensor, periods: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The weighted mean, and the mean square of the distances from it."""
    if periods is None:
        return moments.mean_and_variance(values, weights)
    dtype = moments.estimate_dtype(values, weights)
    centre, values = centred(values, weights, periods)
    return centre.to(dtype), moments.mean((values - centre) ** 2, weights).to(dtype)


def covariance(values: Tensor, weights: Tensor, periods: Tensor | None) -> Tensor:
    """The weighted covariance."""
    if periods is None:
        return moments.covariance(values, weights)
    centre, unwrapped = centred(values, weights, periods)
    return moments.covariance(unwrapped, weights, centre).to(
        moments.estimate_dtype(values, weights)
    )


def quantile(values: Tensor, weights: Tensor, periods: Tensor | None, levels: Tensor) -> Tensor:
    """The weighted quantiles."""
    values = values if periods is None else centred(values, weights, periods)[1]
    return moments.quantile(values, weights, levels)


def difference(first: Tensor, second: Tensor, periods: Tensor | None) -> Tensor:
    """`first - second`, the short way round."""
    gap = first - second
    if periods is None:
        return gap
    periods = periods.to(gap)
    return gap.where(periods == 0, gap - periods * (gap / periods).round())
