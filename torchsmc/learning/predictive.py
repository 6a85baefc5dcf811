"""Forecasts and smoothed paths that include the posterior uncertainty of the parameters."""

from dataclasses import replace

import torch
from torch import Tensor

from ..core.config import FilterConfig
from ..data.columns import ColumnAligner
from ..data.series import Data
from ..model.analysis import analyse_model
from ..results.forecast import Forecast
from ..results.sample import WeightedSample, sample_by_step
from ..results.state import FilterState
from ..smoothing.paths import SmoothingResult
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import capture_warnings, warn
from ..tensors.weights import NEG_INF
from .final_checks import find_failure_at
from .if2.profile import Profile
from .if2.search import Fit
from .parameter_space import PosteriorSpace
from .problem import Build, Problem, sampler_context
from .results import Chains, SMC2Result

AnyFit = Chains | SMC2Result | Fit | Profile


def forecast(
    posterior: AnyFit,
    build: Build,
    y: Observations,
    num_steps: int,
    *,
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
            order that the fit used.
        num_steps: How many steps to forecast.
        num_samples: How many futures to sample. Each costs one filter.
        inputs: As they were given to the sampler.
        future_inputs: A row of inputs for each step to forecast. Batch dimensions that the data
            lack hold scenarios, which share their parameters and random numbers. But a dimension
            of size `num_samples` gives each sample inputs of its own.
        seed: As for `ParticleFilter.run`.
    """
    space = _posterior_space(posterior)
    with sampler_context(space, seed, "posterior forecast"):
        problem = _problem_of(posterior, space, build, y, inputs)
        future_inputs = ColumnAligner(getattr(posterior, "columns", None)).inputs(future_inputs)
        size, num_steps = (
            check_count("num_samples", num_samples),
            check_count("num_steps", num_steps),
        )
        futures = 2 * num_steps * problem.signature.bytes_for(size)
        advice = "Ask for fewer samples or steps, or use fewer particles."
        problem.require_memory(
            size, futures, "this forecast, with a filter for each sample,", advice
        )
        points = space.draw(size)
        prepared = problem.prepared(len(points))
        state = prepared.state(problem.estimate(prepared, points))
        kept = _surviving_indices(problem, points, state.log_likelihood)
        count = _count_scenario_dims(problem, state, kept, num_steps, future_inputs)
        state = replace(
            state,
            particles=_room_for_scenarios(state.particles, 1, count),
            log_weights=_room_for_scenarios(state.log_weights, 1, count),
        )
        parameters = _room_for_scenarios(problem.parameters_at(points), 0, count)
        future = problem.build_filter(parameters).forecast(
            state, num_steps, num_samples=1, inputs=future_inputs, seed=resolve_seed(None)
        )
    result = Forecast(*(_as_samples(part, kept) for part in future))
    result.periods = future.periods
    return result


def smooth(
    posterior: AnyFit,
    build: Build,
    y: Observations,
    *,
    num_paths: int = 100,
    method: str = "genealogy",
    inputs: Inputs = None,
    seed: int | None = None,
) -> SmoothingResult:
    """Sample paths of the state given all of `y`, each with its own draw of the parameters.

    The arguments are as for `forecast` and `ParticleFilter.smooth`. The default `method` needs no
    transition density, and loses nothing when each filter gives a single path. The result's
    `log_likelihood` is the mean over the filters.
    """
    space = _posterior_space(posterior)
    with sampler_context(space, seed, "posterior smoothing"):
        problem = _problem_of(posterior, space, build, y, inputs)
        size = check_count("num_paths", num_paths)
        what, advice = "the history of a filter for each path", "Ask for fewer paths or particles."
        problem.require_memory(size, 0, what, advice, generations=problem.data.length)
        points = space.draw(size)
        rows, pf = problem.rows(size), problem.filter_at(points)
        assert rows.y is not None
        smoothed = pf.smooth(rows.y, num_paths=1, method=method, inputs=rows.inputs)
        kept = _surviving_indices(problem, points, smoothed.log_likelihood)
    paths = _as_samples(smoothed.paths, kept)
    total = smoothed.log_likelihood[kept].mean(0)
    log_weights = leaves(smoothed.mean)[0].new_zeros(rows.length, size, *total.shape)
    sample = sample_by_step(paths, log_weights, smoothed.periods)
    return replace(
        smoothed,
        paths=paths,
        log_likelihood=total,
        index=problem.data.labels,
        mean=sample.mean,
        variance=sample.variance,
    )


def _count_scenario_dims(
    problem: Problem, state: FilterState, kept: Tensor, num_steps: int, future_inputs: Inputs
) -> int:
    """Return how many batch dimensions `future_inputs` add to those of the data."""
    if future_inputs is None:
        return 0
    batch = problem.signature.batch
    with capture_warnings(Warning):  # The forecast itself gives them.
        data = Data.unobserved(num_steps, future_inputs, start=state.t + 1, columns=state.columns)
        particles = tree_map(lambda x: x[:, kept[0]], state.particles)
        particles = FilterConfig.of(problem.example).model_state(particles)
        model = problem.example.model
        found = analyse_model(model, data, particles=particles, batch=batch, thorough=False).batch
    lines_up_with_draws = found in ((1, *batch), (len(kept), *batch))
    return 0 if lines_up_with_draws else len(found) - len(batch)


def _room_for_scenarios(tensors: State, after: int, count: int) -> State:
    """Insert `count` dimensions of size 1 after the dimension of the draws, `after`."""
    return tree_map(lambda x: x[(*[slice(None)] * (after + 1), *[None] * count)], tensors)


def _posterior_space(fit: object) -> PosteriorSpace:
    """Return the posterior of a sampler's result, or a point mass at a maximum likelihood."""
    if isinstance(fit, SMC2Result):
        return PosteriorSpace(fit.posterior)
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
    return PosteriorSpace(WeightedSample(samples, first.new_zeros(len(first))))


def _problem_of(
    fit: AnyFit, space: PosteriorSpace, build: Build, y: Observations, inputs: Inputs
) -> Problem:
    """Return the problem, with the columns of its data in the order that the fit used."""
    aligner = ColumnAligner(getattr(fit, "columns", None))
    return Problem(space, build, aligner.y(y), aligner.inputs(inputs))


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


def _as_samples(draws: State, kept: Tensor) -> State:
    """Turn one draw from each kept filter, `(T, 1, filters, ...)`, into `(T, samples, ...)`."""
    return tree_map(lambda x: x[:, 0, kept], draws)
