"""Forecasts and smoothed paths that carry the uncertainty of the parameters."""

from dataclasses import replace

import torch
from torch import Tensor

from ..data.columns import ColumnAligner
from ..results.forecast import Forecast
from ..results.sample import WeightedSample, sample_by_step
from ..smoothing.paths import SmoothingResult
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count, warn
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.weights import NEG_INF
from .final_checks import trouble_at
from .parameter_space import Draws
from .problem import Build, Problem, sampling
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
    """Futures after `y`, each from a filter with its own draw of the parameters.

    Args:
        posterior: What `pmmh`, `particle_gibbs` or `smc2` returned.
        build: As it was given to them, as are `y` and `inputs`. Labelled columns, here and in
            `future_inputs`, are put in the order of those that were fitted.
        num_steps: How far ahead.
        num_samples: How many futures. Each costs one filter.
        future_inputs: A row for each of the steps to come.
        seed: As for `ParticleFilter.run`.
    """
    with sampling(space := _draws(posterior), seed, "posterior forecast"):
        arranger = ColumnAligner(posterior.columns)
        problem = Problem(space, build, arranger.y(y), arranger.inputs(inputs))
        future_inputs = arranger.inputs(future_inputs)
        points = space.draw(check_count("num_samples", num_samples))
        state = problem.run(points)
        kept = _possible(problem, points, state.log_likelihood)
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
    """Paths of the state given all of `y`, each with its own draw of the parameters.

    The arguments are as for `forecast` and `ParticleFilter.smooth`. The default `method` is one
    that a simulator allows, and it loses nothing when each filter gives a single path.
    The `log_likelihood` of the result is the mean of the filters'.
    """
    with sampling(space := _draws(posterior), seed, "posterior smoothing"):
        arranger = ColumnAligner(posterior.columns)
        problem = Problem(space, build, arranger.y(y), arranger.inputs(inputs))
        size = check_count("num_paths", num_paths)
        points = space.draw(size)
        rows, pf = problem.rows(size), problem.filter_at(points)
        assert rows.y is not None
        each = pf.smooth(rows.y, num_paths=1, method=method, inputs=rows.inputs)
        kept = _possible(problem, points, each.log_likelihood)
    paths, total = _as_samples(each.paths, kept), each.log_likelihood[kept].mean(0)
    equal = leaves(each.mean)[0].new_zeros(rows.length, size, *total.shape)
    sample = sample_by_step(paths, equal, each.periods)
    moments = {"mean": sample.mean, "variance": sample.variance}
    return replace(each, paths=paths, log_likelihood=total, index=problem.data.labels, **moments)


def _draws(posterior: object) -> Draws:
    if isinstance(posterior, SMC2Result):
        return Draws(posterior.posterior)
    if not isinstance(posterior, Chains):
        raise TypeError(
            f"expected the result of pmmh or smc2, got {type(posterior).__name__}. For the best "
            "parameters of a fit, use the methods of build(fit.best)."
        )
    samples = tree_map(lambda x: x.flatten(0, 1), posterior.samples)
    first = leaves(samples)[0]
    return Draws(WeightedSample(samples, first.new_zeros(len(first))))


def _possible(problem: Problem, points: Tensor, log_likelihoods: Tensor) -> Tensor:
    """As many indices, in which the filters that lived stand in for those that died."""
    lived = problem.total(log_likelihoods) > NEG_INF
    alive = lived.nonzero()[:, 0]
    if len(alive) < 0.9 * len(points):
        trouble = trouble_at(problem, points[~lived])
        failure = trouble and trouble.error and f"the model fails: {trouble.words}"
        if not len(alive):
            reason = failure or "is it the data that was fitted?"
            raise ValueError(f"no draw of the parameters can explain y; {reason}")
        reason = failure or "use more particles"
        warn(f"only {len(alive)} of {len(points)} filters explained y; {reason}")
    return alive[torch.arange(len(points), device=alive.device) % len(alive)]


def _as_samples(draws: State, kept: Tensor) -> State:
    return tree_map(lambda x: x[:, 0, kept], draws)
