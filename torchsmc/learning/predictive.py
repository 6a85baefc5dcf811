"""Forecasts and smoothed paths that include the posterior uncertainty of the parameters."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..core.config import FilterConfig
from ..core.forecasting import future_data
from ..data.columns import ColumnAligner
from ..data.new_rows import future_series, with_covariates
from ..data.time_series import TimeSeries
from ..distributions.masked_draws import guarding_binomials
from ..engine.run import Run
from ..model.analysis import analyse_model
from ..results.forecast import Forecast, map_draws
from ..results.sample import WeightedSample, sample_by_step
from ..results.state import FilterState
from ..smoothing.paths import SmoothingResult, check_smoother
from ..smoothing.paths import smooth as smooth_run
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from ..tensors.pytree import StateT, UserState, leaves, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import capture_warnings, warn
from ..tensors.weights import NEG_INF
from .branching import Branch, branch_at
from .entries import named_units
from .final_checks import find_failure_at
from .if2.profile import Profile
from .if2.search import Fit
from .parameter_space import PosteriorSpace
from .priors import device_of_data
from .problem import Build, Problem, sampler_context
from .replicates import problem_after, replicate
from .results import Chains, SMC2Result

AnyFit = Chains | SMC2Result | Fit | Profile


def forecast(
    posterior: AnyFit,
    build: Build,
    y: Observations,
    num_steps: int | None = None,
    *,
    times: Any = None,
    start: Any = None,
    num_samples: int = 1000,
    inputs: Inputs = None,
    future_inputs: Inputs = None,
    seed: int | None = None,
) -> Forecast:
    """Sample futures after `y`, each from a filter with its own posterior draw of the parameters.

    Args:
        posterior: What `pmmh`, `particle_gibbs` or `smc2` returned. The result of
            `iterated_filtering` or `profile` stands for its best parameters.
        build: As it was given to the sampler.
        y: As it was given to the sampler. Labelled columns, here and in the inputs, are put in the
            order that the fit used. It may have only some of a panel's units, to forecast those.
        num_steps: How many steps to forecast.
        times: In place of `num_steps`, as for `ParticleFilter.forecast`. The covariates of `y`
            carry on.
        start: Branch from this row or date of `y`, with the state given only the earlier rows. The
            later rows are the default for the steps, their times and their inputs.
        num_samples: How many futures to sample. Each costs one filter.
        inputs: As they were given to the sampler.
        future_inputs: A row of inputs for each step to forecast. Batch dimensions that the data
            lack hold scenarios, which share their parameters and random numbers. But a dimension
            of size `num_samples` gives each sample inputs of its own.
        seed: As for `ParticleFilter.run`.
    """
    space = _posterior_space(posterior, device_of_data(y, inputs))
    if start is not None:
        whole = Branch(y, inputs, num_steps, times, future_inputs)
        y, inputs, num_steps, times, future_inputs = branch_at(start, whole)
    with sampler_context(space, seed, "posterior forecast"):
        problem = problem_after(posterior, space, build, y, inputs)
        future_inputs = ColumnAligner(getattr(posterior, "columns", None)).inputs(future_inputs)
        size = check_count("num_samples", num_samples)
        series = future_series(num_steps, times, future_inputs, problem.data.columns)
        if series is not None and isinstance(y, TimeSeries):
            series = with_covariates(series, y)
        when: dict[str, Any] = {"num_steps": num_steps, "inputs": future_inputs}
        when = when if series is None else {"times": series}
        futures = 2 * (num_steps or len(series or ())) * problem.signature.bytes_for(size)
        advice = "Ask for fewer samples or steps, or use fewer particles."
        problem.require_memory(
            size, futures, "this forecast, with a filter for each sample,", advice
        )
        points = space.draw(size)
        prepared = problem.prepared(len(points))
        state = prepared.state(problem.estimate(prepared, points))
        kept = _surviving_indices(problem, points, state.log_likelihood)
        count = _count_scenario_dims(problem, state, kept, when)
        state = replace(
            state,
            particles=_room_for_scenarios(state.particles, 1, count),
            log_weights=_room_for_scenarios(state.log_weights, 1, count),
            previous_y=_room_for_scenarios(state.previous_y, 0, count),
        )
        parameters = _room_for_scenarios(problem.parameters_at(points), 0, count)
        pf = problem.build_filter(parameters)
        future = pf.forecast(state, **when, num_samples=1, seed=resolve_seed(None))
    result = map_draws(future, lambda x: x[:, 0, kept], dims_removed=1)
    given = named_units(y)
    is_part = given is not None and set(given) < set(result.units or ())
    return result.select(given or ()) if is_part else result


def smooth(
    posterior: AnyFit,
    build: Build,
    y: Observations,
    *,
    num_paths: int = 100,
    method: str = "genealogy",
    impute: bool = False,
    inputs: Inputs = None,
    seed: int | None = None,
) -> SmoothingResult:
    """Sample paths of the state given all of `y`, each with its own draw of the parameters.

    The arguments are as for `forecast` and `ParticleFilter.smooth`. The default `method` needs no
    transition density, and loses nothing when each filter gives a single path. The result's
    `log_likelihood` is the mean over the filters.
    """
    space = _posterior_space(posterior, device_of_data(y, inputs))
    with sampler_context(space, seed, "posterior smoothing"):
        problem = problem_after(posterior, space, build, y, inputs)
        size = check_count("num_paths", num_paths)
        what, advice = "the history of a filter for each path", "Ask for fewer paths or particles."
        problem.require_memory(size, 0, what, advice, generations=problem.data.length)
        points = space.draw(size)
        rows, pf = problem.rows(size), problem.filter_at(points)
        smoothed = smooth_run(Run.of(pf, rows), check_smoother(method, 1), method, None, impute)
        kept = _surviving_indices(problem, points, smoothed.log_likelihood)
    paths = tree_map(lambda x: x[:, 0, kept], smoothed.paths)
    total = smoothed.log_likelihood[kept].mean(0)
    log_weights = leaves(smoothed.mean)[0].new_zeros(rows.length, size, *total.shape)
    sample = sample_by_step(paths, log_weights, smoothed.periods)
    return replace(
        smoothed,
        paths=paths,
        observations=tree_map(lambda x: x[:, 0, kept], smoothed.observations),
        log_likelihood=total,
        index=problem.data.labels,
        mean=sample.mean,
        variance=sample.variance,
    )


def posterior_predictive(
    posterior: AnyFit,
    build: Build,
    y: Observations,
    *,
    num_samples: int = 200,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> UserState:
    """Simulate new series like `y`, each with its own draw of the parameters and new states.

    They have the length, times, inputs and units of `y`, and none of its gaps. If a feature of `y`
    is unusual among them, the model misses that feature. The arguments are as for `forecast`.

    Returns:
        `(num_samples, T, *batch, *obs_event)`, or a dict of such tensors. Past a unit's end they
        are NaN, unless they are integers.
    """
    space = _posterior_space(posterior, device_of_data(y, inputs))
    with sampler_context(space, seed, "posterior predictive"):
        problem = problem_after(posterior, space, build, y, inputs)
        size = check_count("num_samples", num_samples)
        needed = 2 * problem.data.length * problem.signature.bytes_for(size)
        problem.require_memory(0, needed, "this number of series", "Ask for fewer.")
        return replicate(problem, space.draw(size), progress)


def _count_scenario_dims(
    problem: Problem, state: FilterState, kept: Tensor, when: dict[str, Any]
) -> int:
    """Return how many batch dimensions the future inputs add to those of the data."""
    batch = problem.signature.batch
    with capture_warnings(Warning), guarding_binomials():  # The forecast itself warns.
        first = replace(state, previous_y=tree_map(lambda y: y[0], state.previous_y))
        data = future_data(first, **when)
        if data.inputs is None:
            return 0
        particles = tree_map(lambda x: x[:, kept[0]], state.particles)
        particles = FilterConfig.of(problem.example).model_state(particles)
        model = problem.example.model
        found = analyse_model(model, data, particles=particles, batch=batch, thorough=False).batch
    lines_up_with_draws = found in ((1, *batch), (len(kept), *batch))
    return 0 if lines_up_with_draws else len(found) - len(batch)


def _room_for_scenarios(tensors: StateT, after: int, count: int) -> StateT:
    """Insert `count` dimensions of size 1 after the dimension of the draws, `after`."""
    return tree_map(lambda x: x[(*[slice(None)] * (after + 1), *[None] * count)], tensors)


def _posterior_space(fit: object, device: torch.device) -> PosteriorSpace:
    """Return the posterior of a sampler's result, or a point mass at a maximum likelihood."""
    if isinstance(fit, SMC2Result):
        return PosteriorSpace(fit.posterior, device)
    if isinstance(fit, Chains):
        samples = tree_map(lambda x: x.flatten(0, 1), fit.samples)
    elif isinstance(fit, Fit | Profile):
        samples = tree_map(lambda x: x[fit.log_likelihoods.argmax()][None], fit.estimates)
    else:
        raise TypeError(
            f"expected the result of a fit, such as pmmh's, got {type(fit).__name__}. For given "
            "parameters, such as fit.best, use the methods of build(fit.best)."
        )
    first = leaves(samples)[0]
    if not len(first):
        raise ValueError("these chains have no draws yet; continue them with resume=")
    return PosteriorSpace(WeightedSample(samples, first.new_zeros(len(first))), device)


def _surviving_indices(problem: Problem, points: Tensor, log_likelihoods: Tensor) -> Tensor:
    """Return an index for each point, repeating good filters for those of likelihood zero."""
    survived = problem.total(log_likelihoods) > NEG_INF
    survivors = survived.nonzero()[:, 0]
    if len(survivors) < 0.9 * len(points):
        failure = find_failure_at(problem, points[~survived])
        cause = None
        if failure is not None and failure.error is not None:
            cause = f"the model fails: {failure.message}"
        if not len(survivors):
            reason = cause or "is it the data that was fitted?"
            raise ValueError(f"no draw of the parameters can explain y; {reason}")
        reason = cause or "use more particles"
        warn(f"only {len(survivors)} of {len(points)} filters explained y; {reason}")
    return survivors[torch.arange(len(points), device=survivors.device) % len(survivors)]
