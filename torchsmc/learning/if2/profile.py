"""A profile likelihood, and a confidence interval that allows for its Monte Carlo error."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Uniform

from ...results.frames import as_frame
from ...tensors.arrays import Array, Inputs, Observations, as_tensor
from ...tensors.checks import check_count, warn
from ...tensors.pytree import tree_map
from ..distributed.ranks import Ranks
from ..final_checks import tell, trouble_at
from ..problem import Build, Problem
from .mcap import FEWEST_VALUES, Points, Smoothed, best_curve
from .search import Fit, problem_for, remark, search, trouble_of

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch.distributed import ProcessGroup

_ADDED_VALUES = 10
_MOST_ROUNDS = 3
_WORST_MISFIT = 1.5


class _Options(TypedDict, total=False):
    perturbation: float | Mapping[str, float]
    cooling: float | None
    start_only: Collection[str] | None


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

    def to_frame(self) -> "DataFrame":
        """A pandas frame with a row for each value."""
        scores = {"log_likelihood": self.log_likelihoods, "standard_error": self.standard_errors}
        return as_frame(self.estimates | scores, range(len(self.values))).rename_axis(None)

    def __repr__(self) -> str:
        low, high = self.interval
        interval = f"{self.level:.0%} interval {low:.4g} to {high:.4g}"
        return f"Profile: {self.name} {self.estimate:.4g}, {interval}"


def profile(
    name: str,
    values: Array,
    priors: Mapping[str, Distribution],
    build: Build,
    y: Observations,
    *,
    inputs: Inputs = None,
    level: float = 0.95,
    num_starts: int = 3,
    num_iterations: int = 60,
    num_replicates: int = 10,
    compile: bool = True,
    seed: int | None = None,
    progress: bool | None = None,
    group: "ProcessGroup | None" = None,
    **options: Unpack[_Options],
) -> Profile:
    """Hold one parameter at each of `values`, and maximise over the others by iterated filtering.

    The points are smoothed by local quadratics, on the log scale if they are more evenly spaced
    there. The usual drop of 1.92 is then widened by what their scatter says of the error.
    If `values` are too coarse for the curve to follow them, ten more are searched about the peak,
    up to three times. Those shape only the curve, the estimate and the interval.

    Args:
        name: A parameter that is a single number. It need not have a prior.
        values: Seven or more, which should reach a little beyond the interval on both sides.
        priors: As for `iterated_filtering`, as are the arguments not listed here.
        level: The confidence of the interval.
        num_starts: For each value.
        group: A `torch.distributed` group to spread the values and their starts over.
        **options: `perturbation`, `cooling` or `start_only`.

    Reference:
        Ionides, Breto, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
        dynamic systems.
    """
    grid: Tensor = as_tensor(values, "values").double().unique()
    if len(grid) < FEWEST_VALUES or not grid.isfinite().all():
        raise ValueError(f"a profile needs at least {FEWEST_VALUES} different finite values")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, "profile"):
        like = next(iter(priors.values())).sample()
        priors = {name: Uniform(*grid[[0, -1]].to(like)), **priors}
        if priors[name].sample().dim():
            raise ValueError(f"{name} must be a single number; give that entry a name of its own")
        problem = problem_for(priors, build, y, inputs, compile)
        starts = check_count("num_starts", num_starts)
        ranks.require_agreement(
            problem,
            name=name,
            values=grid.tolist(),
            level=level,
            num_starts=starts,
            num_iterations=num_iterations,
        )
        searched = partial(
            search,
            problem,
            ranks,
            held={name},
            iterations=num_iterations,
            replicates=num_replicates,
            progress=progress,
            **options,
        )
        slices_at = partial(_slices, problem, ranks, searched, name, starts)
        found = slices_at(grid)
        points, smoothed, misfit = _refined(found, slices_at, level, math.ceil(ranks.size / starts))
        trouble = trouble_of(found.fit, problem, found.ends)
        closed = all(map(math.isfinite, smoothed["interval"]))
        dead = found.best[found.fit.log_likelihoods[found.best] == -math.inf]
        cause = trouble_at(problem, found.ends[dead]) if len(dead) and not closed else None
    remark(found.fit, trouble)
    if cause and cause.error and not (trouble and trouble.error):
        tell(cause, f"at {len(dead)} of the values of {name}")
    elif not closed:
        warn(f"the interval of {name} is not closed by these values; take a wider range of them")
    if misfit > _WORST_MISFIT:
        low, high = points.bracket()
        warn(
            f"the smoothed profile of {name} does not follow its points, so its peak and interval "
            f"are unreliable. Refine the values between {low:.4g} and {high:.4g}; if the points "
            "there are ragged, use more iterations or starts."
        )
    estimates = tree_map(lambda x: x[found.best], found.fit.estimates)
    estimates[name] = grid.to(estimates[name])
    return Profile(
        name=name,
        estimates=estimates,
        log_likelihoods=found.fit.log_likelihoods[found.best],
        standard_errors=found.fit.standard_errors[found.best],
        **smoothed,
    )


class _Slices(NamedTuple):
    """A search from several starts at each of some values.

    Attributes:
        fit: With the starts of each value next to one another.
        ends: Where they ended, as points.
        best: The best start of each value.
        points: The profile that those give.
    """

    fit: Fit
    ends: Tensor
    best: Tensor
    points: Points


def _refined(
    found: _Slices, slices_at: Callable[[Tensor], _Slices], level: float, fewest: int
) -> tuple[Points, Smoothed, float]:
    """The points, with more about the peak while that may help; their curve; and its misfit.

    It adds at least `fewest` values at a time, so that every rank has a start to search from.
    """
    points = found.points
    smoothed, misfit = best_curve(points, level)
    for done in range(_MOST_ROUNDS):
        if misfit <= 1 or found.fit.interrupted or (done and not points.is_coarse()):
            break
        added = np.linspace(*points.bracket(), max(_ADDED_VALUES, fewest) + 2)[1:-1]
        found = slices_at(torch.from_numpy(added))
        if found.fit.interrupted:
            break
        points = points.joined(found.points)
        smoothed, misfit = best_curve(points, level)
    return points, smoothed, misfit


def _slices(
    problem: Problem,
    ranks: Ranks,
    searched: Callable[[Tensor, int], tuple[Fit, Tensor]],
    name: str,
    starts: int,
    values: Tensor,
) -> _Slices:
    space, size = problem.space, problem.example.num_particles
    total = len(values) * starts
    held = values.repeat_interleave(starts)[ranks.share(total, "searches")]
    own = len(held)
    drawn = space.packing.unpack(space.draw(size * own).view(size, own, -1))
    given = space.parameters(space.draw(own)) | {name: held}
    drawn[name] = space.packing.unpack(space.point(given, own))[name].expand(size, -1)
    fit, ends = searched(space.packing.pack(drawn), total)
    scores, places = fit.log_likelihoods.view(-1, starts).topk(min(starts, 2))
    best = places[:, 0] + starts * torch.arange(len(values), device=places.device)
    # The lead over the second start tells how far short of its maximum a search may stop.
    lead = (scores[:, 0] - scores[:, -1]).nan_to_num(0, 0, 0).median()
    noise = fit.standard_errors[best].nan_to_num(0, 0, 0).hypot(lead)
    points = Points(*(x.cpu().numpy() for x in (values, scores[:, 0], noise)))
    return _Slices(fit, ends, best, points)
