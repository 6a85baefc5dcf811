"""A profile likelihood, and a confidence interval that allows for its Monte Carlo error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from ..results.frames import as_frame
from ..tensors.arrays import as_tensor
from ..tensors.checks import count, warn
from ..tensors.tree import tree_map
from .iterated import problem_for, remark, search
from .problem import Build, sampling

_FEWEST_VALUES, _SPAN = 7, 0.75


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """The highest log-likelihood with one parameter held at each of some values.

    Attributes:
        name: That parameter.
        estimates: By parameter, where the highest was found, `(values, *shape)`.
        log_likelihoods: `(values,)`.
        standard_errors: Their Monte Carlo errors.
        estimate: Where the smoothed profile peaks.
        interval: The confidence interval. An end that the values do not reach is infinite.
        level: Its confidence.
        cutoff: The log-likelihood above which the smoothed profile lies inside it.
        curve: The smoothed profile, as values and log-likelihoods.
    """

    name: str
    estimates: dict[str, Tensor]
    log_likelihoods: Tensor
    standard_errors: Tensor
    estimate: float
    interval: tuple[float, float]
    level: float
    cutoff: float
    curve: tuple[np.ndarray, np.ndarray]

    @property
    def values(self) -> Tensor:
        """Those at which the parameter was held, in ascending order."""
        return self.estimates[self.name]

    def to_frame(self) -> Any:
        """A pandas frame with a row for each value."""
        scores = {"log_likelihood": self.log_likelihoods, "standard_error": self.standard_errors}
        return as_frame(self.estimates | scores, range(len(self.values))).rename_axis(None)

    def __repr__(self) -> str:
        low, high = self.interval
        interval = f"{self.level:.0%} interval {low:.4g} to {high:.4g}"
        return f"Profile: {self.name} {self.estimate:.4g}, {interval}"


def profile(
    name: str,
    values: Any,
    priors: Mapping[str, Distribution],
    build: Build,
    y: Any,
    *,
    inputs: Any = None,
    level: float = 0.95,
    num_starts: int = 3,
    num_iterations: int = 60,
    num_replicates: int = 10,
    compile: bool = True,
    seed: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Profile:
    """Hold one parameter at each of `values`, and maximise over the others by iterated filtering.

    The points are smoothed by local quadratics, on the log scale if they are more evenly spaced
    there. The usual drop of 1.92 is then widened by what their scatter says of the error.

    Args:
        name: A parameter that is a single number. It need not have a prior.
        values: Seven or more, which should reach a little beyond the interval on both sides.
        priors: As for `iterated_filtering`, as are the arguments not listed here.
        level: The confidence of the interval.
        num_starts: For each value.
        **options: `perturbation`, `cooling` or `start_only`.

    Reference:
        Ionides, Breto, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
        dynamic systems.
    """
    values = as_tensor(values, "values").double().unique()
    if len(values) < _FEWEST_VALUES or not values.isfinite().all():
        raise ValueError(f"a profile needs at least {_FEWEST_VALUES} different finite values")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    with sampling(priors, seed, "profile"):
        like = next(iter(priors.values())).sample()
        priors = {name: Uniform(*values[[0, -1]].to(like)), **priors}
        if priors[name].sample().dim():
            raise ValueError(f"{name} must be a single number; give that entry a name of its own")
        problem = problem_for(priors, build, y, inputs, compile)
        space, size, starts = (
            problem.space,
            problem.example.num_particles,
            count("num_starts", num_starts),
        )
        total = len(values) * starts
        drawn = space.packing.unpack(space.draw(size * total).view(size, total, -1))
        given = space.parameters(space.draw(total)) | {name: values.repeat_interleave(starts)}
        drawn[name] = space.packing.unpack(space.point(given, total))[name].expand(size, -1)
        points = space.packing.pack(drawn)
        fit = search(problem, points, {name}, num_iterations, num_replicates, progress, **options)
    remark(fit)
    best = fit.log_likelihoods.view(-1, starts).argmax(1)
    best = best + starts * torch.arange(len(best), device=best.device)
    scores = fit.log_likelihoods[best]
    summary = adjusted_interval(values.cpu().numpy(), scores.cpu().numpy(), level)
    if not all(map(math.isfinite, summary["interval"])):
        warn(f"the interval of {name} is not closed by these values; take a wider range of them")
    estimates = tree_map(lambda x: x[best], fit.estimates)
    estimates[name] = values.to(estimates[name])
    errors = fit.standard_errors[best]
    return Profile(
        name=name, estimates=estimates, log_likelihoods=scores, standard_errors=errors, **summary
    )


def adjusted_interval(values: np.ndarray, scores: np.ndarray, level: float) -> dict[str, Any]:
    """The fields of a `Profile` that follow from its points."""
    values, scores = values[np.isfinite(scores)], scores[np.isfinite(scores)]
    if len(values) < _FEWEST_VALUES:
        nothing = {"estimate": math.nan, "cutoff": math.nan, "curve": (values, scores)}
        return nothing | {"interval": (-math.inf, math.inf), "level": level}
    logs = values[0] > 0 and _unevenness(np.log(values)) < _unevenness(values)
    x = np.log(values) if logs else values
    near = np.flatnonzero(scores > scores.max() - 10)  # A far tail would bend the top.
    first, last = max(near[0] - 1, 0), min(near[-1] + 1, len(x) - 1)
    while last - first + 1 < _FEWEST_VALUES:
        first, last = max(first - 1, 0), min(last + 1, len(x) - 1)
    x, scores = x[first : last + 1], scores[first : last + 1]
    grid = np.linspace(x[0], x[-1], 1000)
    smooth = np.array([_quadratic(x - at, scores)[0][0] for at in grid])
    (_, slope, bend), covariance = _quadratic(x - grid[smooth.argmax()], scores)
    # The variance of the quadratic's peak, over the variance that the data alone would leave.
    gradient = np.array([0, -1, slope / bend]) / (2 * bend) if bend < 0 else np.zeros(3)
    share = -2 * bend * (gradient @ covariance @ gradient)
    cutoff = smooth.max() - NormalDist().inv_cdf((1 + level) / 2) ** 2 * (1 + share) / 2
    grid, inside = np.exp(grid) if logs else grid, np.flatnonzero(smooth > cutoff)
    low = grid[inside[0]] if inside[0] > 0 else -math.inf
    high = grid[inside[-1]] if inside[-1] < len(grid) - 1 else math.inf
    found = {"estimate": float(grid[smooth.argmax()]), "interval": (float(low), float(high))}
    return found | {"level": level, "cutoff": float(cutoff), "curve": (grid, smooth)}


def _unevenness(x: np.ndarray) -> float:
    return float(np.diff(x).std() / np.diff(x).mean())


def _quadratic(gaps: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of a fit with tricube weights about a gap of 0, and their covariance."""
    reach = np.sort(np.abs(gaps))[max(int(_SPAN * len(gaps)), 5)]
    weights = np.clip(1 - (np.abs(gaps) / reach) ** 3, 0, None) ** 3
    design = np.vander(gaps / reach, 3, increasing=True)
    inverse = np.linalg.inv(design.T * weights @ design)
    fitted = inverse @ (design.T * weights) @ scores
    noise = weights @ (scores - design @ fitted) ** 2 / max(np.count_nonzero(weights) - 3, 1)
    units = reach ** -np.arange(3.0)
    return fitted * units, noise * inverse * np.outer(units, units)
