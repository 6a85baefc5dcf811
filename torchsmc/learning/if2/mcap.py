"""The Monte Carlo adjusted profile (MCAP): a peak and an interval from noisy profile points.

Reference:
    Ionides, Breto, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
    dynamic systems.
"""

import itertools
import math
from statistics import NormalDist
from typing import NamedTuple, TypedDict

import numpy as np

MIN_VALUES = 7
_SPANS = (0.75, 0.4)  # The fraction of points in a local fit: the default, and for a skewed peak.
_MAX_DROP = 10.0  # Points further below the best are left out, as they would distort the peak.
_PEAK_DROP = 4.0  # Points this close to the best decide the interval.
_TOLERANCE = 0.1  # The residual allowed at an exact point, and again per unit below the best.
_MAX_OVERSHOOT = 0.5  # How far the curve may peak above the best point.


class SmoothedProfile(TypedDict):
    """The fields of a `Profile` that are computed from its points."""

    estimate: float
    interval: tuple[float, float]
    level: float
    cutoff: float
    curve: tuple[np.ndarray, np.ndarray]


class ProfilePoints(NamedTuple):
    """A profile's ascending values, the best log-likelihood at each, and its standard error."""

    values: np.ndarray
    scores: np.ndarray
    noise: np.ndarray

    def merge(self, other: "ProfilePoints") -> "ProfilePoints":
        """Return both sets of points in order. At a common value, this set's point is kept."""
        order = np.unique(np.concatenate([self.values, other.values]), return_index=True)[1]
        return ProfilePoints(
            *(np.concatenate(pair)[order] for pair in zip(self, other, strict=True))
        )

    def is_coarse(self) -> bool:
        """Return whether too few points lie near the peak to be smoothed on their own."""
        return int(np.sum(self.scores >= self.scores.max() - _PEAK_DROP)) < MIN_VALUES

    def bracket(self) -> tuple[float, float]:
        """Return the values just outside those whose log-likelihoods are near the highest."""
        near = np.flatnonzero(self.scores >= self.scores.max() - _PEAK_DROP)
        first = max(near[0] - 1, 0)
        last = min(near[-1] + 1, len(self.values) - 1)
        return self.values[first], self.values[last]


def best_curve(points: ProfilePoints, level: float) -> tuple[SmoothedProfile, float]:
    """Return the first smoothed profile that fits the points, or else the best, and its `_misfit`.

    The candidates differ in their span, their window, and whether they use the log scale.
    """
    prefers_logs = _suits_logs(points.values)
    scales = [prefers_logs, not prefers_logs] if points.values[0] > 0 else [False]
    tried: list[tuple[SmoothedProfile, float]] = []
    spans = _SPANS[:1] if points.is_coarse() else _SPANS
    for span, narrow, logs in itertools.product(spans, (False, True), scales):
        smoothed = adjusted_interval(points.values, points.scores, level, logs, narrow, span)
        if narrow and _is_wrongly_open(points, smoothed):
            continue
        tried.append((smoothed, _misfit(points, smoothed)))
        if tried[-1][1] <= 1:
            break
    return min(tried, key=lambda pair: pair[1])


def adjusted_interval(
    values: np.ndarray,
    scores: np.ndarray,
    level: float,
    logs: bool = False,
    narrow: bool = False,
    span: float = _SPANS[0],
) -> SmoothedProfile:
    """Smooth the profile by local quadratics, and return its peak and MCAP interval.

    Only the points of `_window` are used. `logs` smooths against the logarithms of the values.
    """
    finite = np.isfinite(scores)
    values, scores = values[finite], scores[finite]
    if len(values) < MIN_VALUES:
        return SmoothedProfile(
            estimate=math.nan,
            interval=(-math.inf, math.inf),
            level=level,
            cutoff=math.nan,
            curve=(values, scores),
        )
    window = _window(scores, narrow)
    x = np.log(values[window]) if logs else values[window]
    grid = np.linspace(x[0], x[-1], 1000)
    smooth = np.array([_quadratic(x - at, scores[window], span)[0][0] for at in grid])
    variance_ratio = _variance_ratio(x - grid[smooth.argmax()], scores[window], span)
    cutoff = smooth.max() - NormalDist().inv_cdf((1 + level) / 2) ** 2 * (1 + variance_ratio) / 2
    grid = np.exp(grid) if logs else grid
    inside = np.flatnonzero(smooth > cutoff)
    low = grid[inside[0]] if inside[0] > 0 else -math.inf
    high = grid[inside[-1]] if inside[-1] < len(grid) - 1 else math.inf
    return SmoothedProfile(
        estimate=float(grid[smooth.argmax()]),
        interval=(float(low), float(high)),
        level=level,
        cutoff=float(cutoff),
        curve=(grid, smooth),
    )


def _misfit(points: ProfilePoints, smoothed: SmoothedProfile) -> float:
    """Return the curve's largest residual near the peak, scaled so that noise explains up to 1."""
    if math.isnan(smoothed["estimate"]):
        return 0.0
    low, high = points.bracket()
    grid, curve = smoothed["curve"]
    margin = 1e-9 * (grid[-1] - grid[0])
    near_peak = (points.values >= max(low, grid[0] - margin)) & np.isfinite(points.scores)
    near_peak &= points.values <= min(high, grid[-1] + margin)
    values, scores, noise = (part[near_peak] for part in points)
    allowed = _TOLERANCE * (1 + scores.max() - scores) + 3 * np.maximum(noise, np.median(noise))
    residuals = np.abs(np.interp(values, grid, curve) - scores) / allowed
    overshoot = (curve.max() - scores.max()) / (_MAX_OVERSHOOT + allowed[scores.argmax()])
    return float(max(residuals.max(), overshoot))


def _is_wrongly_open(points: ProfilePoints, smoothed: SmoothedProfile) -> bool:
    """Return whether the interval is open at an end where the points would close it."""
    fallen = points.scores[[0, -1]] < points.scores.max() - _PEAK_DROP
    return bool((np.isinf(smoothed["interval"]) & fallen).any())


def _window(scores: np.ndarray, narrow: bool) -> slice:
    """Return the range of points to smooth.

    It holds the points near the best, one more on each side unless `narrow`, and at least
    `MIN_VALUES` in all.
    """
    near = np.flatnonzero(scores > scores.max() - (_MAX_DROP / 2 if narrow else _MAX_DROP))
    extra, end = 0 if narrow else 1, len(scores)
    start, stop = max(near[0] - extra, 0), min(near[-1] + 1 + extra, end)
    while stop - start < MIN_VALUES:
        if stop == end or (start > 0 and scores[start - 1] > scores[stop]):
            start -= 1
        else:
            stop += 1
    return slice(start, stop)


def _variance_ratio(offsets: np.ndarray, scores: np.ndarray, span: float) -> float:
    """Return the Monte Carlo variance of the peak's location, over its statistical variance."""
    (_, slope, curvature), covariance = _quadratic(offsets, scores, span)
    gradient = (
        np.array([0, -1, slope / curvature]) / (2 * curvature) if curvature < 0 else np.zeros(3)
    )
    return -2 * curvature * (gradient @ covariance @ gradient)


def _suits_logs(values: np.ndarray) -> bool:
    """Return whether the values are more evenly spaced on the log scale."""
    return values[0] > 0 and _unevenness(np.log(values)) < _unevenness(values)


def _unevenness(x: np.ndarray) -> float:
    return float(np.diff(x).std() / np.diff(x).mean())


def _quadratic(
    offsets: np.ndarray, scores: np.ndarray, span: float
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a quadratic about offset 0 with tricube weights. Return coefficients and covariance."""
    bandwidth = np.sort(np.abs(offsets))[max(int(span * len(offsets)), 5)]
    weights = np.clip(1 - (np.abs(offsets) / bandwidth) ** 3, 0, None) ** 3
    design = np.vander(offsets / bandwidth, 3, increasing=True)
    inverse = np.linalg.inv(design.T * weights @ design)
    fitted = inverse @ (design.T * weights) @ scores
    noise = weights @ (scores - design @ fitted) ** 2 / max(np.count_nonzero(weights) - 3, 1)
    units = bandwidth ** -np.arange(3.0)
    return fitted * units, noise * inverse * np.outer(units, units)
