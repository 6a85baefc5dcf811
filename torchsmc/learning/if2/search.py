"""Maximum likelihood by iterated filtering (IF2), which needs no transition density."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...core.config import copy_with
from ...engine.explanation import Decision
from ...errors import DegeneracyWarning
from ...filters.base import ParticleFilter
from ...model.properties import Needs, declare
from ...results.frames import as_frame
from ...tensors.arrays import Array, Inputs, Observations
from ...tensors.checks import check_count
from ...tensors.pytree import tree_map
from ...tensors.warn import warn
from ..distributed.ranks import Ranks
from ..entries import name_entries, units_by_parameter
from ..final_checks import FilterFailure, find_failure_at, warn_of_failure
from ..mcmc.random_walk import quantiles_of_draws
from ..parameter_space import ParameterSpace
from ..priors import Priors, beside_data
from ..problem import Build, Problem
from ..results import Explained, format_table
from ..unread_parameters import find_redundant_scales, find_unread, warn_of_unread
from .block import BlockSwarm
from .ensemble import EnsembleSwarm
from .perturbed_filter import Swarm
from .pooling import panel_perturbation_factor

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch.distributed import ProcessGroup

_NEAR = 2  # Log-likelihoods closer than this fit about as well.
_LOGISTIC_IQR = 2 * math.log(3)  # The interquartile range of an unconstrained uniform prior.

_RANDOM_EFFECTS = (
    "The priors do not enter a search, so it cannot estimate the spread of a parameter that each "
    "series has. Use pmmh, or have initial draw that effect as a part of the state"
)
NO_ESTIMATE = f"the values found there mean nothing. {_RANDOM_EFFECTS}"

declare(Needs("iterated_filtering"))  # It needs only what its filter does.


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit(Explained):
    """The result of `iterated_filtering`: the estimate from each start, and its log-likelihood.

    Attributes:
        estimates: By parameter, `(starts, *shape)`.
        log_likelihoods: The log-likelihood at each estimate, from unperturbed filters, `(starts,)`.
        standard_errors: The Monte Carlo errors of those log-likelihoods.
        traces: By parameter, the estimates after each iteration, `(iterations, starts, *shape)`.
        log_likelihood_traces: The log-likelihood of the perturbed model in each iteration,
            `(iterations, starts)`.
        interrupted: Whether Ctrl-C ended the search early.
    """

    estimates: dict[str, Tensor]
    log_likelihoods: Tensor
    standard_errors: Tensor
    traces: dict[str, Tensor]
    log_likelihood_traces: Tensor
    interrupted: bool = False

    @property
    def best(self) -> dict[str, Tensor]:
        """The estimate with the highest log-likelihood, in the form that `build` takes."""
        return tree_map(lambda x: x[self.log_likelihoods.argmax()], self.estimates)

    @property
    def log_likelihood(self) -> Tensor:
        """The highest log-likelihood."""
        return self.log_likelihoods.max()

    @property
    def standard_error(self) -> Tensor:
        """The Monte Carlo error of `log_likelihood`. For a parameter's error, see `profile`."""
        return self.standard_errors[self.log_likelihoods.argmax()]

    def to_frame(self) -> "DataFrame":
        """Return a pandas frame with a row for each start, the best first."""
        scores = {"log_likelihood": self.log_likelihoods, "standard_error": self.standard_errors}
        estimates = name_entries(self.estimates, self.units)
        frame = as_frame({**estimates, **scores}, range(len(self.log_likelihoods)))
        return frame.rename_axis("start").sort_values("log_likelihood", ascending=False)

    def __repr__(self) -> str:
        near = int((self.log_likelihoods > self.log_likelihood - _NEAR).sum())
        head = f"Fit: log-likelihood {self.log_likelihood:.2f} ± {self.standard_error:.2f}"
        starts = f"{near} of {len(self.log_likelihoods)} starts within 2 of it"
        return format_table(f"{head}, {starts}", {"at": self.best}, self.units)


def iterated_filtering(
    priors: Priors,
    build: Build,
    y: Observations,
    *,
    inputs: Inputs = None,
    num_starts: int = 12,
    num_iterations: int = 100,
    num_replicates: int = 10,
    perturbation: float | Mapping[str, float] = 1.0,
    cooling: float | None = None,
    initial_params: Mapping[str, Array] | None = None,
    start_only: Collection[str] | None = None,
    compile: bool = True,
    seed: int | None = None,
    progress: bool | None = None,
    group: "ProcessGroup | None" = None,
) -> Fit:
    """Maximise the likelihood by iterated filtering (IF2).

    The data are filtered repeatedly, while the parameters take a random walk whose steps shrink.

    Args:
        priors: A continuous distribution for each parameter. The priors set the ranges, the
            starting points and the scale of the perturbations. They do not enter the objective.
        build: As for `pmmh`. Its filter gives the number of particles, and the proposal.
        y: As for `ParticleFilter.run`. The series of a batch share parameters as in `pmmh`.
        inputs: As for `ParticleFilter.run`.
        num_starts: How many searches run side by side, as one batch.
        num_iterations: How many times each search filters the data.
        num_replicates: How many unperturbed filters estimate the log-likelihood of each end point.
        perturbation: A factor on the perturbations, for all the parameters or by name. At 1, those
            of the first iteration add up to a third of the prior's spread, on the unconstrained
            scale.
        cooling: The ratio of the last iteration's perturbations to the first's. By default it is
            0.05 / sqrt(T). A parameter that many series share ends at the same size, but starts
            with smaller perturbations.
        initial_params: The starting point, common to all starts or one for each. By default each
            start's particles are drawn from the priors. If all starts are given one value in the
            outer 1% of a prior, every second start uses a draw instead, since a search can get
            stuck at a boundary.
        start_only: The initial-value parameters (`ivp` in pomp), which only set the state at step 0
            and are perturbed only there. By default they are those that a later step does not use.
        compile: Whether to compile. This overrides the filter's own setting.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`. After Ctrl-C, the fit so far is evaluated and
            returned.
        group: A `torch.distributed` group to spread the starts over. Every rank makes the same
            call, holds the particles of its own starts, and gets the whole fit.

    Reference:
        Ionides, Nguyen, Atchade, Stoev and King (2015), Inference for dynamic and latent variable
        models via iterated, perturbed Bayes maps.
    """
    options = perturbation, cooling, start_only
    priors = beside_data(priors, build, y, inputs)
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, "iterated filtering"):
        problem = problem_for(priors, build, y, inputs, compile)
        size, starts = problem.example.num_particles, check_count("num_starts", num_starts)
        require_search_memory(problem, ranks, starts, num_iterations)
        ranks.require_agreement(
            problem,
            fit="iterated_filtering",
            num_starts=starts,
            num_iterations=num_iterations,
            num_replicates=num_replicates,
            perturbation=perturbation,
            cooling=cooling,
            initial_params=initial_params,
            start_only=start_only,
        )
        share = ranks.share(starts, "starts")
        if initial_params is None:
            local_starts = share.stop - share.start
            points = problem.space.draw(size * local_starts).view(size, local_starts, -1)
        else:
            given = _starting_points(problem.space, initial_params, starts, perturbation)
            points = given[share].expand(size, -1, -1)
        fit, ends = search(
            problem,
            ranks,
            points,
            starts,
            set(),
            num_iterations,
            num_replicates,
            progress,
            *options,
        )
        failure, unread, scales = None, [], []
        with ranks.until_interrupted():
            failure = diagnose_fit(fit, problem, ends)
            unread = unread_in_fit(fit, problem, ends)
            scales = [] if fit.interrupted else find_redundant_scales(problem, ends)
    warn_if_unreliable(fit, failure)
    warn_of_unread(unread, NO_ESTIMATE)
    if scales:
        warn(
            f"the likelihood reads {', '.join(map(repr, scales))} only as the scale of a parameter "
            f"of each series, so the values found for both mean nothing. {_RANDOM_EFFECTS}."
        )
    return fit


def _starting_points(
    space: ParameterSpace,
    given: Mapping[str, Array],
    starts: int,
    perturbation: float | Mapping[str, float],
) -> Tensor:
    """Return the starting points, with a prior draw in every second one if all are at a boundary.

    Near a boundary the perturbations are too small to escape, and all the starts would then agree
    on a wrong answer.
    """
    points, draws = space.to_points(given, starts), space.draw(1000)
    low, high = quantiles_of_draws(draws, 0.01, 0.99)
    far = (points < low) | (points > high)
    flags = space.packing.unpack(far & (points == points[0]).all(0))
    for name, part in flags.items():
        part *= _factors(perturbation, space).get(name, 1) != 0
        part[::2] = 0
    return points.where(space.packing.pack(flags) == 0, space.draw(starts))


def _factors(
    perturbation: float | Mapping[str, float], space: ParameterSpace
) -> Mapping[str, float]:
    if isinstance(perturbation, Mapping):
        return perturbation
    return dict.fromkeys(space.priors, perturbation)


def problem_for(
    priors: Priors,
    build: Build,
    y: Observations,
    inputs: Inputs,
    compile: bool,
    held: str | None = None,
) -> Problem:
    """Return the `Problem`, with `compile` overriding the setting of the filters from `build`.

    Every parameter but the `held` one is confined to the range of its prior.
    """

    def built(parameters: dict[str, Tensor]) -> ParticleFilter:
        pf = build(parameters)
        return copy_with(pf, compile=compile) if getattr(pf, "compile", compile) != compile else pf

    space = ParameterSpace(priors, confined=set(priors) - {held})
    return Problem(space, built if callable(build) else build, y, inputs)


def require_search_memory(problem: Problem, ranks: Ranks, starts: int, iterations: int) -> None:
    """Raise if this rank's swarms, and the traces of all the starts, cannot fit in memory."""
    local_starts, point_bytes = math.ceil(starts / ranks.size), problem.example_point.nbytes
    swarms = 4 * local_starts * problem.example.num_particles * point_bytes
    traces = 3 * check_count("num_iterations", iterations) * starts * (point_bytes + 8)
    advice = "Use fewer starts, particles or iterations."
    problem.require_memory(local_starts, swarms + traces, "iterated filtering", advice)


def search(
    problem: Problem,
    ranks: Ranks,
    points: Tensor,
    starts: int,
    held: set[str],
    iterations: int,
    replicates: int,
    progress: bool | None,
    perturbation: float | Mapping[str, float] = 1.0,
    cooling: float | None = None,
    start_only: Collection[str] | None = None,
) -> tuple[Fit, Tensor]:
    """Run IF2 from `points`, `(N, this rank's starts, d)`, with the parameters in `held` fixed.

    Returns:
        The fit of all `starts` on all ranks, and its unconstrained estimates, `(starts, d)`.
    """
    space, length = problem.space, problem.data.length
    check_count("num_replicates", replicates, least=2)
    factors = _factors(perturbation, space)
    start_only = [start_only] if isinstance(start_only, str) else start_only
    if unknown := {*factors, *(start_only or ())} - set(space.priors):
        raise ValueError(f"{sorted(unknown)} are not among the parameters {sorted(space.priors)}")
    cooling = 0.05 / length**0.5 if cooling is None else cooling
    if not (0 < cooling <= 1 and all(0 <= factor < math.inf for factor in factors.values())):
        raise ValueError("cooling must be above 0 and at most 1, and perturbation not negative")
    swarm = _choose_swarm(problem)(problem, points, held, start_only)

    # Scale the perturbations by the spread of the priors, and divide them among the steps.
    low, high = quantiles_of_draws(space.draw(1000), 0.25, 0.75)
    spreads = (high - low) / _LOGISTIC_IQR
    per_iteration = {
        k: 0.6 * factors.get(k, 1) * x for k, x in space.packing.unpack(spreads).items()
    }
    later = space.packing.pack(per_iteration).to(problem.signature.dtype) / length**0.5
    at_start = {
        k: x if k in swarm.start_only else x / length**0.5 for k, x in per_iteration.items()
    }
    first = space.packing.pack(at_start).to(later)
    panel_factors = {
        k: torch.full_like(x, panel_perturbation_factor(swarm.num_sharing(k)))
        for k, x in per_iteration.items()
    }
    initial_factor = space.packing.pack(panel_factors).to(later)

    done = []
    with ranks.until_interrupted(), ranks.progress_bar(iterations, progress, "IF2") as bar:
        for iteration in range(iterations):
            elapsed = iteration / max(iterations - 1, 1)
            factor = cooling**elapsed * initial_factor.clamp(min=cooling) ** (1 - elapsed)
            total = swarm.filter(first * factor, later * factor, cooling ** (2 * elapsed))
            done.append((swarm.centres().to(points), total))
            bar.update()
            ranks.poll()
    del done[ranks.all_min(len(done)) :]
    if not done:
        raise KeyboardInterrupt

    centres, totals = (torch.stack(part, 1) for part in zip(*done, strict=True))
    local = {"centres": centres, "totals": totals}
    local |= {"scores": totals[:, -1], "errors": totals[:, -1] * math.nan}
    with ranks.until_interrupted():
        local["scores"], local["errors"] = _evaluate(problem, ranks, centres[:, -1], replicates)
    results = ranks.concat_shards(local, starts)
    ends = results["centres"][:, -1].contiguous()
    fit = Fit(
        estimates=space.parameters(ends),
        log_likelihoods=results["scores"],
        standard_errors=results["errors"],
        traces=space.parameters(results["centres"].transpose(0, 1).contiguous()),
        log_likelihood_traces=results["totals"].T.contiguous(),
        interrupted=ranks.interrupted,
        explanation=problem.explanation(),
        units=units_by_parameter(problem),
    )
    return fit, ends


def _choose_swarm(problem: Problem) -> type[Swarm]:
    """Return the variant of iterated filtering that follows the filter, and record it."""
    swarm_class, name = Swarm, "IF2"
    if problem.signature.blocks is not None:
        swarm_class, name = BlockSwarm, "the iterated block particle filter"
    elif problem.example.recipe().update is not None:
        swarm_class, name = EnsembleSwarm, "iterated ensemble Kalman updates"
    reason = f"build returns {type(problem.example).__name__}"
    problem.record(Decision("scheme", name, reason, "another filter from build"))
    return swarm_class


def diagnose_fit(fit: Fit, problem: Problem, ends: Tensor) -> FilterFailure | None:
    """Return any error or degeneracy of an unperturbed run at the best of a fit's `ends`.

    The search drops only the particles for which the model fails, but one failure makes the final
    log-likelihood -inf. So a start may have found the maximum and yet have no log-likelihood. Such
    a start is checked first.
    """
    if fit.interrupted:
        return None
    unscored = fit.log_likelihood_traces[-1].where(fit.log_likelihoods == -math.inf, -math.inf)
    if unscored.max() > fit.log_likelihood - _NEAR:
        failure = find_failure_at(problem, ends[unscored.argmax()][None])
        if failure is not None and failure.error is not None:
            return failure
    return find_failure_at(problem, ends[fit.log_likelihoods.argmax()][None])


def unread_in_fit(fit: Fit, problem: Problem, ends: Tensor) -> list[str]:
    """Return the parameters that the likelihood does not read at the best of a fit's `ends`."""
    if fit.interrupted:
        return []
    best_first = ends[fit.log_likelihoods.argsort(descending=True)]
    return find_unread(problem, best_first, through_priors=False)


def warn_if_unreliable(fit: Fit, failure: FilterFailure | None) -> None:
    """Warn if the fit was interrupted or is unreliable."""
    if fit.interrupted:
        warn(f"interrupted: this is the fit after {len(fit.log_likelihood_traces)} iterations")
    elif failure is not None and failure.error is not None:
        warn_of_failure(failure, "where the search ended")
    elif fit.log_likelihood == -math.inf:
        warn(
            "no start reached parameters that can explain the data. Use more particles, wider "
            "priors, or a likelihood with heavier tails.",
            DegeneracyWarning,
        )
    elif fit.standard_error > 0.8:  # The jackknife saturates near 1 when one filter dominates.
        warn(
            "the filter is too noisy at the best parameters to score them, or to have found the "
            "maximum. Use more particles.",
            DegeneracyWarning,
        )
    else:
        warn_of_failure(failure, "at the best parameters")


def _evaluate(
    problem: Problem, ranks: Ranks, points: Tensor, replicates: int
) -> tuple[Tensor, Tensor]:
    """Return the log-likelihood at each point, and its jackknife standard error.

    The likelihood of each series is the mean of `replicates` estimates.
    """
    runs = []
    for _ in range(replicates):
        estimate = problem.estimate(problem.prepared(len(points)), points)
        runs.append(estimate.log_likelihood.reshape(len(points), -1))
        ranks.poll()
    estimates = torch.stack(runs)
    leave_one_out = estimates.masked_fill(
        torch.eye(replicates, device=estimates.device)[..., None, None] > 0, -math.inf
    )
    variance = (replicates - 1) * leave_one_out.logsumexp(1).var(0, correction=0)
    errors = variance.sum(-1).sqrt().nan_to_num(math.inf, math.inf)
    return (estimates.logsumexp(0) - math.log(replicates)).sum(-1), errors
