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
from ..smoothing.paths import SmoothingResult
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.warn import capture_warnings, warn
from ..tensors.weights import NEG_INF
from .final_checks import find_failure_at
from .parameter_space import PosteriorSpace
from .problem import Build, Problem, sampler_context
from .results import Chains, SMC2Result


def forecast(
    posterior: Chains | SMC2Result,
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
        posterior: What `pmmh`, `particle_gibbs` or `smc2` returned.
        build: As it was given to the sampler.
        y: As it was given to the sampler. Labelled columns, here and in the inputs, are put in the
            order that the fit used.
        num_steps: How many steps to forecast.
        num_samples: How many futures to sample. Each costs one filter.
        inputs: As they were given to the sampler.
        future_inputs: A row of inputs for each step to forecast. They describe one scenario.
        seed: As for `ParticleFilter.run`.
    """
    space = _posterior_space(posterior)
    with sampler_context(space, seed, "posterior forecast"):
        aligner = ColumnAligner(posterior.columns)
        problem = Problem(space, build, aligner.y(y), aligner.inputs(inputs))
        future_inputs = aligner.inputs(future_inputs)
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
        if future_inputs is not None:
            particles = tree_map(lambda x: x[:, kept[0]], state.particles)
            _require_one_scenario(problem, particles, num_steps, future_inputs, size)
        future = problem.filter_at(points).forecast(
            state, num_steps, num_samples=1, inputs=future_inputs, seed=resolve_seed(None)
        )
    result = Forecast(*(_as_samples(part, kept) for part in future))
    result.periods = future.periods
    return result


def smooth(
    posterior: Chains | SMC2Result,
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
        aligner = ColumnAligner(posterior.columns)
        problem = Problem(space, build, aligner.y(y), aligner.inputs(inputs))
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


def _require_one_scenario(
    problem: Problem, particles: State, num_steps: int, future_inputs: Inputs, num_samples: int
) -> None:
    """Raise if `future_inputs` add a batch dimension, which would be lined up with the draws."""
    batch = problem.signature.batch
    with capture_warnings(Warning):  # The forecast itself gives them.
        data = Data.unobserved(num_steps, future_inputs, start=problem.data.length)
        particles = FilterConfig.of(problem.example).model_state(particles)
        model = problem.example.model
        found = analyse_model(model, data, particles=particles, batch=batch, thorough=False).batch
    if found not in (batch, (1, *batch), (num_samples, *batch)):
        raise ValueError(
            f"future_inputs give the forecast the batch shape {tuple(found)}, but the data have "
            f"{tuple(batch)}. To compare scenarios, forecast each in a call of its own, with the "
            "same seed."
        )


def _posterior_space(posterior: object) -> PosteriorSpace:
    if isinstance(posterior, SMC2Result):
        return PosteriorSpace(posterior.posterior)
    if not isinstance(posterior, Chains):
        raise TypeError(
            f"expected the result of pmmh or smc2, got {type(posterior).__name__}. For the best "
            "parameters of a fit, use the methods of build(fit.best)."
        )
    samples = tree_map(lambda x: x.flatten(0, 1), posterior.samples)
    first = leaves(samples)[0]
    if not len(first):
        raise ValueError("these chains have no draws yet; continue them with resume=")
    return PosteriorSpace(WeightedSample(samples, first.new_zeros(len(first))))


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
