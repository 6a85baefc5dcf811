"""From the noisy points of a profile likelihood to its peak and a confidence interval."""

import itertools
import math
from statistics import NormalDist
from typing import NamedTuple, TypedDict

import numpy as np

FEWEST_VALUES = 7
_SPANS = (0.75, 0.4)  # The share of the points in a local fit: as a rule, and for a skewed top.
_DEPTH = 10.0  # How far below the best a point may be smoothed. A far tail would bend the top.
_TOP = 4.0  # Points this close to the best decide the interval.
_SLACK = 0.1  # How far the curve may miss an exact point, and again for each unit of its depth.
_UNSEEN = 0.5  # How far the peak may rise between two points.


class Smoothed(TypedDict):
    """The fields of a `Profile` that follow from its points."""

    estimate: float
    interval: tuple[float, float]
    level: float
    cutoff: float
    curve: tuple[np.ndarray, np.ndarray]


class Points(NamedTuple):
    """Ascending values, the best log-likelihood found at each, and how far that may be out."""

    values: np.ndarray
    scores: np.ndarray
    noise: np.ndarray

    def joined(self, other: "Points") -> "Points":
        """These and the others, in order. Of two at one value, the first is kept."""
        order = np.unique(np.concatenate([self.values, other.values]), return_index=True)[1]
        return Points(*(np.concatenate(pair)[order] for pair in zip(self, other, strict=True)))

    def is_coarse(self) -> bool:
        """Whether too few points lie near the top to smooth it by themselves."""
        return int(np.sum(self.scores >= self.scores.max() - _TOP)) < FEWEST_VALUES

    def bracket(self) -> tuple[float, float]:
        """The values next outside those that score near the top."""
        near = np.flatnonzero(self.scores >= self.scores.max() - _TOP)
        first = max(near[0] - 1, 0)
        last = min(near[-1] + 1, len(self.values) - 1)
        return self.values[first], self.values[last]


def best_curve(points: Points, level: float) -> tuple[Smoothed, float]:
    """The first smoothing that follows the points, or else the closest, and its `_misfit`."""
    evener = _suits_logs(points.values)
    scales = [evener, not evener] if points.values[0] > 0 else [False]
    tried: list[tuple[Smoothed, float]] = []
    spans = _SPANS[:1] if points.is_coarse() else _SPANS
    for span, narrow, logs in itertools.product(spans, (False, True), scales):
        smoothed = adjusted_interval(points.values, points.scores, level, logs, narrow, span)
        if narrow and _stops_short(points, smoothed):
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
) -> Smoothed:
    """Smooth the points of `_window` by local quadratics, in the logs of the values or not."""
    finite = np.isfinite(scores)
    values, scores = values[finite], scores[finite]
    if len(values) < FEWEST_VALUES:
        return Smoothed(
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
    share = _noise_share(x - grid[smooth.argmax()], scores[window], span)
    cutoff = smooth.max() - NormalDist().inv_cdf((1 + level) / 2) ** 2 * (1 + share) / 2
    grid = np.exp(grid) if logs else grid
    inside = np.flatnonzero(smooth > cutoff)
    low = grid[inside[0]] if inside[0] > 0 else -math.inf
    high = grid[inside[-1]] if inside[-1] < len(grid) - 1 else math.inf
    return Smoothed(
        estimate=float(grid[smooth.argmax()]),
        interval=(float(low), float(high)),
        level=level,
        cutoff=float(cutoff),
        curve=(grid, smooth),
    )


def _misfit(points: Points, smoothed: Smoothed) -> float:
    """How far the curve strays from the points about its top, where 1 is what noise explains."""
    if math.isnan(smoothed["estimate"]):
        return 0.0
    low, high = points.bracket()
    grid, curve = smoothed["curve"]
    margin = 1e-9 * (grid[-1] - grid[0])
    judged = (points.values >= max(low, grid[0] - margin)) & np.isfinite(points.scores)
    judged &= points.values <= min(high, grid[-1] + margin)
    values, scores, noise = (part[judged] for part in points)
    allowed = _SLACK * (1 + scores.max() - scores) + 3 * np.maximum(noise, np.median(noise))
    strays = np.abs(np.interp(values, grid, curve) - scores) / allowed
    overshoot = (curve.max() - scores.max()) / (_UNSEEN + allowed[scores.argmax()])
    return float(max(strays.max(), overshoot))


def _stops_short(points: Points, smoothed: Smoothed) -> bool:
    """Whether the interval is open at an end where the points would close it."""
    fallen = points.scores[[0, -1]] < points.scores.max() - _TOP
    return bool((np.isinf(smoothed["interval"]) & fallen).any())


def _window(scores: np.ndarray, narrow: bool) -> slice:
    """The points near the best, one more on each side unless `narrow`, and enough to smooth."""
    near = np.flatnonzero(scores > scores.max() - (_DEPTH / 2 if narrow else _DEPTH))
    extra, end = 0 if narrow else 1, len(scores)
    start, stop = max(near[0] - extra, 0), min(near[-1] + 1 + extra, end)
    while stop - start < FEWEST_VALUES:
        if stop == end or (start > 0 and scores[start - 1] > scores[stop]):
            start -= 1
        else:
            stop += 1
    return slice(start, stop)


def _noise_share(gaps: np.ndarray, scores: np.ndarray, span: float) -> float:
    """The variance of the quadratic's peak, over the variance that the data alone would leave."""
    (_, slope, bend), covariance = _quadratic(gaps, scores, span)
    gradient = np.array([0, -1, slope / bend]) / (2 * bend) if bend < 0 else np.zeros(3)
    return -2 * bend * (gradient @ covariance @ gradient)


def _suits_logs(values: np.ndarray) -> bool:
    return values[0] > 0 and _unevenness(np.log(values)) < _unevenness(values)


def _unevenness(x: np.ndarray) -> float:
    return float(np.diff(x).std() / np.diff(x).mean())


def _quadratic(gaps: np.ndarray, scores: np.ndarray, span: float) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a fit with tricube weights about a gap of 0, and their covariance."""
    reach = np.sort(np.abs(gaps))[max(int(span * len(gaps)), 5)]
    weights = np.clip(1 - (np.abs(gaps) / reach) ** 3, 0, None) ** 3
    design = np.vander(gaps / reach, 3, increasing=True)
    inverse = np.linalg.inv(design.T * weights @ design)
    fitted = inverse @ (design.T * weights) @ scores
    noise = weights @ (scores - design @ fitted) ** 2 / max(np.count_nonzero(weights) - 3, 1)
    units = reach ** -np.arange(3.0)
    return fitted * units, noise * inverse * np.outer(units, units)
