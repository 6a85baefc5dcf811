"""A backtest in which the parameters too are learnt from the past alone."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch.distributions import Distribution

from ..core.config import FilterConfig
from ..core.forecasting import bind_for_simulation
from ..data.series import Series
from ..diagnostics.backtesting import Scorer
from ..diagnostics.scores import Backtest
from ..resampling.schemes import systematic
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from ..tensors.context import model_context
from ..tensors.particles import gather_particles
from ..tensors.pytree import tree_map
from ..tensors.rng_streams import new_stream, resolve_seed, use_stream
from ..tensors.weights import draw_indices
from .problem import Build, Problem
from .smc2_sampler.sampler import run_smc2
from .smc2_sampler.theta_particles import ThetaSnapshot

_MIN_FUTURES = 2000  # From each origin. They are shared out among the parameter particles.


def backtest(
    priors: Mapping[str, Distribution],
    build: Build,
    y: Observations,
    *,
    start: Any = 1,
    horizons: int | Sequence[int] = (1,),
    num_samples: int = 500,
    ess_threshold: float = 0.5,
    num_moves: int = 3,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Score forecasts from each row of `y`, made with the posterior given the earlier rows.

    One run of SMC^2 gives all those posteriors. For a single series, the log score one step ahead
    is its log evidence increment. `start` is at least 1. It and `horizons` are as for
    `diagnostics.backtest`, and the other arguments are as for `smc2`. After Ctrl-C, the scores of
    the origins that were not reached are NaN.
    """
    seed, size = resolve_seed(seed), check_count("num_samples", num_samples, least=2)
    scorer: Scorer | None = None

    def score(problem: Problem, snapshot: ThetaSnapshot) -> None:
        nonlocal scorer
        signature, origin = problem.signature, snapshot.filters.t + 1
        with use_stream(new_stream(seed, f"backtest {origin}"), signature.device):
            if scorer is None:
                series = Series(problem.data, problem.signature_for(1))
                scorer = Scorer(series, signature, start, horizons, first=1)
            if scorer.start <= origin < problem.data.length:
                _add_forecasts(scorer, problem, snapshot)

    settings = size, ess_threshold, num_moves
    fit = run_smc2(priors, build, y, inputs, *settings, seed, progress, after_step=score)
    assert scorer is not None
    increments = fit.log_evidence_increments
    was_reached = torch.arange(scorer.length, device=increments.device) < len(increments)
    return scorer.result(increments, was_reached)


def _add_forecasts(scorer: Scorer, problem: Problem, snapshot: ThetaSnapshot) -> None:
    """Resample the parameter particles, and forecast from a few states of each one's filter."""
    chosen, filters = systematic(snapshot.log_weights), snapshot.filters
    config = FilterConfig.of(problem.filter_at(snapshot.points[chosen]))
    signature = problem.signature_for(len(chosen))
    size, origin = math.ceil(_MIN_FUTURES / len(chosen)), filters.t + 1
    x = tree_map(lambda x: x[:, chosen], config.model_state(filters.particles))
    x = gather_particles(x, draw_indices(filters.log_weights[:, chosen], size))
    with model_context(signature.dtype, signature.device):
        x = tree_map(lambda x: x[None], x)
        scorer.add(bind_for_simulation(config, signature), range(origin, origin + 1), x, size)
