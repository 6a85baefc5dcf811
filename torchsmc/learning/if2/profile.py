"""A profile likelihood, and a confidence interval that allows for its Monte Carlo error."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypedDict, Unpack

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Uniform

from ...model.properties import Needs, declare
from ...results.frames import as_frame
from ...tensors.arrays import Array, Inputs, Observations, as_tensor
from ...tensors.checks import check_count
from ...tensors.pytree import tree_map
from ...tensors.warn import warn
from ..distributed.ranks import Ranks
from ..entries import Units, find_entry, name_entries
from ..final_checks import find_failure_at, warn_of_failure
from ..priors import Priors, beside_data, example_priors
from ..problem import Build, Problem
from ..unread_parameters import warn_of_unread
from .mcap import MIN_VALUES, ProfilePoints, SmoothedProfile, best_curve
from .search import (
    NO_ESTIMATE,
    Fit,
    diagnose_fit,
    problem_for,
    require_search_memory,
    search,
    unread_in_fit,
    warn_if_unreliable,
)

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch.distributed import ProcessGroup

_ADDED_VALUES = 10
_MAX_ROUNDS = 3
_MAX_MISFIT = 1.5

declare(Needs("profile"))  # It needs only what its filter does.


class _SearchOptions(TypedDict, total=False):
    perturbation: float | Mapping[str, float]
    cooling: float | None
    start_only: Collection[str] | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """A profile likelihood: the maximum with one parameter fixed at each of several values.

    Attributes:
        name: The name of that parameter.
        estimates: By parameter, the maximiser at each value, `(values, *shape)`.
        log_likelihoods: The maximum at each value, `(values,)`.
        standard_errors: Their Monte Carlo errors.
        estimate: The value at which the smoothed profile peaks.
        interval: The confidence interval. An end beyond the range of the values is infinite.
        level: The confidence level.
        cutoff: The interval is where the smoothed profile exceeds this log-likelihood.
        curve: The smoothed profile, as values and log-likelihoods.
        units: As for a `Fit`.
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
    units: Units | None = None

    @property
    def values(self) -> Tensor:
        """The values at which the parameter was fixed, in ascending order."""
        return self.estimates[self.name]

    def to_frame(self) -> "DataFrame":
        """Return a pandas frame with a row for each value."""
        scores = {"log_likelihood": self.log_likelihoods, "standard_error": self.standard_errors}
        estimates = name_entries(self.estimates, self.units)
        return as_frame({**estimates, **scores}, range(len(self.values))).rename_axis(None)

    def __repr__(self) -> str:
        low, high = self.interval
        interval = f"{self.level:.0%} interval {low:.4g} to {high:.4g}"
        return f"Profile: {self.name} {self.estimate:.4g}, {interval}"


def profile(
    name: str,
    values: Array,
    priors: Priors,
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
    **options: Unpack[_SearchOptions],
) -> Profile:
    """Compute the profile likelihood of one parameter, and its confidence interval.

    The parameter is fixed at each of `values`, and the others are maximised by iterated filtering.
    The points are smoothed by local quadratics, on the log scale if the values are more evenly
    spaced there. The usual cutoff, 1.92 below the peak at 95%, is then lowered to allow for the
    Monte Carlo error that the scatter of the points shows (MCAP).

    If `values` are too coarse for the curve to fit them, ten more are added near the peak, up to
    three times. The added values affect only the curve, the estimate and the interval.

    Args:
        name: The name of a scalar parameter, which need not have a prior. Or one entry of a
            parameter, by its unit or its position: `"level[north]"`, `"level[0]"`.
        values: Seven or more values, which should reach a little beyond the interval on both sides.
        priors: As for `iterated_filtering`, as are the arguments not listed here.
        level: The confidence level of the interval.
        num_starts: The number of searches at each value.
        group: A `torch.distributed` group to spread the values and their starts over.
        **options: `perturbation`, `cooling` or `start_only`.

    Reference:
        Ionides, Breto, Park, Smith and King (2017), Monte Carlo profile confidence intervals for
        dynamic systems.
    """
    grid: Tensor = as_tensor(values, "values").double().unique()
    if len(grid) < MIN_VALUES or not grid.isfinite().all():
        raise ValueError(f"a profile needs at least {MIN_VALUES} different finite values")
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    priors = beside_data(priors, lambda given: build({name: grid[0].float()} | given), y, inputs)
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, "profile"):
        like = next(iter(example_priors(priors).values())).sample()
        if entry := find_entry(name, priors, y):
            build = partial(entry.build_with, build)
        priors = {name: Uniform(*grid[[0, -1]].to(like)), **priors}
        if example_priors(priors)[name].sample().dim():
            raise ValueError(f"{name} must be a single number, such as its entry '{name}[0]'")
        problem = problem_for(priors, build, y, inputs, compile, held=name)
        starts = check_count("num_starts", num_starts)
        require_search_memory(problem, ranks, starts * len(grid), num_iterations)
        ranks.require_agreement(
            problem,
            fit="profile",
            name=name,
            values=grid.tolist(),
            level=level,
            num_starts=starts,
            num_iterations=num_iterations,
            num_replicates=num_replicates,
            options=options,
        )
        run_search = partial(
            search,
            problem,
            ranks,
            held={name},
            iterations=num_iterations,
            replicates=num_replicates,
            progress=progress,
            **options,
        )
        search_at = partial(_search_values, problem, ranks, run_search, name, starts)
        found = search_at(grid)
        points, smoothed, misfit = _refine(found, search_at, level, math.ceil(ranks.size / starts))
        failure = diagnose_fit(found.fit, problem, found.ends)
        unread = unread_in_fit(found.fit, problem, found.ends)
        closed = all(map(math.isfinite, smoothed["interval"]))
        impossible = found.best[found.fit.log_likelihoods[found.best] == -math.inf]
        cause = (
            find_failure_at(problem, found.ends[impossible])
            if len(impossible) and not closed
            else None
        )
    warn_if_unreliable(found.fit, failure)
    warn_of_unread(unread, NO_ESTIMATE)
    if cause and cause.error and not (failure and failure.error):
        warn_of_failure(cause, f"at {len(impossible)} of the values of {name}")
    elif not closed and name not in unread:
        warn(f"the interval of {name} is not closed by these values; take a wider range of them")
    if misfit > _MAX_MISFIT and name not in unread:
        low, high = points.bracket()
        warn(
            f"the smoothed profile of {name} does not follow its points, so its peak and interval "
            f"are unreliable. Refine the values between {low:.4g} and {high:.4g}; if the points "
            "there are ragged, use more iterations or starts."
        )
    estimates = tree_map(lambda x: x[found.best], found.fit.estimates)
    estimates[name] = grid.to(estimates[name])
    if entry:
        estimates = entry.substitute(estimates)
    return Profile(
        name=name,
        units=found.fit.units,
        estimates=estimates,
        log_likelihoods=found.fit.log_likelihoods[found.best],
        standard_errors=found.fit.standard_errors[found.best],
        **smoothed,
    )


class _ProfileSearch(NamedTuple):
    """The result of searching from several starts at each of several values.

    Attributes:
        fit: The fit of all the starts. The starts of one value are adjacent.
        ends: Their unconstrained estimates.
        best: The index of the best start at each value.
        points: The profile points from those starts.
    """

    fit: Fit
    ends: Tensor
    best: Tensor
    points: ProfilePoints


def _refine(
    found: _ProfileSearch,
    search_at: Callable[[Tensor], _ProfileSearch],
    level: float,
    min_added: int,
) -> tuple[ProfilePoints, SmoothedProfile, float]:
    """Add values near the peak while that may help. Return the points, the curve and its misfit.

    Each round adds at least `min_added` values, so that every rank has a start to search from.
    """
    points = found.points
    smoothed, misfit = best_curve(points, level)
    for rounds in range(_MAX_ROUNDS):
        if misfit <= 1 or found.fit.interrupted or (rounds and not points.is_coarse()):
            break
        added = np.linspace(*points.bracket(), max(_ADDED_VALUES, min_added) + 2)[1:-1]
        found = search_at(torch.from_numpy(added))
        if found.fit.interrupted:
            break
        points = points.merge(found.points)
        smoothed, misfit = best_curve(points, level)
    return points, smoothed, misfit


def _search_values(
    problem: Problem,
    ranks: Ranks,
    run_search: Callable[[Tensor, int], tuple[Fit, Tensor]],
    name: str,
    starts: int,
    values: Tensor,
) -> _ProfileSearch:
    """Maximise over the other parameters, with `name` fixed at each of `values`."""
    space, size = problem.space, problem.example.num_particles
    total = len(values) * starts
    held = values.repeat_interleave(starts)[ranks.share(total, "searches")]
    local_starts = len(held)
    drawn = space.packing.unpack(space.draw(size * local_starts).view(size, local_starts, -1))
    given = space.parameters(space.draw(local_starts)) | {name: held}
    drawn[name] = space.packing.unpack(space.to_points(given, local_starts))[name].expand(size, -1)
    fit, ends = run_search(space.packing.pack(drawn), total)
    scores, indices = fit.log_likelihoods.view(-1, starts).topk(min(starts, 2))
    best = indices[:, 0] + starts * torch.arange(len(values), device=indices.device)
    # The gap between the two best starts shows how far short of the maximum a search may stop.
    shortfall = (scores[:, 0] - scores[:, -1]).nan_to_num(0, 0, 0).median()
    noise = fit.standard_errors[best].nan_to_num(0, 0, 0).hypot(shortfall)
    points = ProfilePoints(*(x.cpu().numpy() for x in (values, scores[:, 0], noise)))
    return _ProfileSearch(fit, ends, best, points)
