"""Checks of a model's forecasts against the rows that they had not seen."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from ..core.config import FilterLike
from ..core.forecasting import bind_for_simulation
from ..data.named_observations import concat_observation, split_observation
from ..data.origins import labels_from, row_of
from ..data.series import Data, Series
from ..data.signature import ModelSignature
from ..distributions.cdf import marginal_cdf
from ..engine.run import Run
from ..model.adapter import BoundModel
from ..model.method_output import MethodOutput
from ..model.observation_distribution import ObservationDistribution, mask_of_draw, why_draws_differ
from ..model.properties import Property, properties_of
from ..model.simulation import gaps_without_inputs
from ..results.forecast import Forecast, label_forecast
from ..tensors import circular
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count, check_memory, has_nan
from ..tensors.context import model_context, widest_float
from ..tensors.particles import nan_where_weights_vanish
from ..tensors.pytree import State, UserState, as_dict, tree_map
from ..tensors.rng_streams import new_stream, resolve_seed, use_stream
from ..tensors.shapes import pad_right, unbroadcast
from ..tensors.warn import WarningLog, warn
from .past_forecasts import RollingFilter, simulate_ahead
from .scores import Backtest, circular_crps, crps_of_sample, rank_in_sample


@torch.no_grad()
def backtest(
    pf: FilterLike,
    y: Observations,
    *,
    start: Any = 1,
    horizons: int | Sequence[int] = (1,),
    num_samples: int = 1000,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Backtest:
    """Forecast from each row of `y` in turn, with fixed parameters, and score the forecasts.

    The filter runs once. A forecast sees no later observation, but it does see the later inputs.
    The log score one step ahead is the filter's own log-likelihood increment.

    Args:
        pf: The filter. For an honest test, fit its parameters to the rows before `start`.
        y: As for `ParticleFilter.run`.
        start: The first row to forecast: its position, or a date.
        horizons: The numbers of steps ahead at which to score.
        num_samples: The number of simulated futures from each origin.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`.
    """
    run, seed = Run.of(pf, Data.read(y, inputs)), resolve_seed(seed)
    size, rolling = check_count("num_samples", num_samples, 2), RollingFilter(run, seed, progress)
    run.require_memory(8 * size // run.config.size, "these forecasts", "Ask for fewer samples.")
    with _simulating(run, seed):
        scorer = Scorer(run.series, run.signature, start, horizons, has_increments=True)
        for origins, x in rolling.origins(scorer.start, size):
            scorer.add(bind_for_simulation(run.config, run.signature), origins, x, size)
    return scorer.result(rolling.increments, rolling.has_weight)


def predictive_quantiles(
    pf: FilterLike, y: Observations, *, inputs: Inputs = None, seed: int | None = None
) -> UserState:
    """Return the one-step-ahead probability integral transform (PIT) of each value in `y`.

    That is the predictive probability of a lower value, given the earlier steps. Under the right
    model these probabilities are uniform, and independent from step to step. They are the `pit` of
    a `backtest` from row 0, in the model's dtype, and never exactly 0 or 1.

    Returns:
        `(T, *batch, *obs_event)`, or a dict of such tensors for named observations. A value is NaN
        where `y` is missing, or where all the filter's weights are zero.

    Reference:
        Dunn and Smyth (1996), Randomized quantile residuals.
    """
    size = max(2, getattr(pf, "num_particles", 0))
    scores = backtest(pf, y, start=0, num_samples=size, inputs=inputs, seed=seed)
    limits = torch.finfo(dtype := scores.log_score.dtype)
    return tree_map(lambda x: x[:, 0].to(dtype).clamp(limits.tiny, 1 - limits.eps / 2), scores.pit)


@torch.no_grad()
def one_step_ahead(
    pf: FilterLike,
    y: Observations,
    *,
    num_samples: int = 1000,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Forecast:
    """Sample the predicted state and observation of every row, given the rows before it.

    Row t of the result holds draws from p(x_t, y_t | y_0, ..., y_{t-1}). The rows are not joined
    into paths. The arguments are as for `backtest`.
    """
    run, seed = Run.of(pf, Data.read(y, inputs)), resolve_seed(seed)
    size, rolling = check_count("num_samples", num_samples), RollingFilter(run, seed, progress)
    signature, data = run.signature, run.series.given
    model = bind_for_simulation(run.config, signature)
    needed = 2 * data.length * signature.bytes_for(size)
    check_memory(needed, run.series.y, "these forecasts", "Ask for fewer samples.")
    with _simulating(run, seed):
        blocks = [
            next(simulate_ahead(model, run.series, origins, x, size, {1: None}))[1]
            for origins, x in rolling.origins(0, size)
        ]
    draws = tree_map(lambda *parts: torch.cat(parts), *blocks)
    is_complete = gaps_without_inputs(data, signature) is None
    draws["observations"] = split_observation(draws["observations"], signature, cast=is_complete)
    ended = run.series.ended()
    is_known = rolling.has_weight if ended is None else rolling.has_weight & ~ended
    result = Forecast(**nan_where_weights_vanish(draws, is_known[:, None]))
    periods = {"states": signature.periods, "observations": signature.observation_periods}
    result.periods = {name: value for name, value in periods.items() if value is not None}
    label_forecast(result, data.labels, data.columns, signature.batch)
    return result


@contextmanager
def _simulating(run: Run, seed: int) -> Iterator[None]:
    dtype, device = run.signature.dtype, run.signature.device
    with model_context(dtype, device), use_stream(new_stream(seed, "backtest"), device):
        yield


class Scorer:
    """Scores forecasts of a series as they are added, and fills in the tables of a `Backtest`.

    Args:
        series: The data.
        signature: The signature of the model, whose batch is that of the scores.
        start: As for `backtest`.
        horizons: As for `backtest`.
        first: The earliest `start` that is allowed.
        has_increments: Whether `result` is sure to get the log scores of one step ahead.
    """

    def __init__(
        self,
        series: Series,
        signature: ModelSignature,
        start: Any,
        horizons: int | Sequence[int],
        first: int = 0,
        has_increments: bool = False,
    ) -> None:
        self.length = length = series.given.length
        self.start = row_of(start, series.given.labels, first, length - 1)
        self._horizons = _check_horizons(horizons, length - self.start)
        self._series, self._signature = series, signature
        self._has_density = properties_of(signature).holds(Property.LIKELIHOOD_DENSITY)
        self._has_increments, self._warned = has_increments, WarningLog()
        if signature.has_factors:
            warn(
                "the model has factors or sites with obs=. They count in a backtest's log score, "
                "but its forecasts ignore them, so the CRPS and the PIT may be of another model."
            )
        shape = (*signature.batch, *signature.observation_shape)
        self._y, self._seen = (
            tree_map(lambda x: _expand_rows(x[series.data.observed_rows], shape), part)
            for part in (series.y, series.seen)
        )
        wide = {"dtype": widest_float(signature.device), "device": signature.device}
        table = (length - self.start, len(self._horizons))
        self._uniforms = torch.rand(length, *shape, **wide)  # type: ignore[call-overload]
        self._pit = torch.full(table + shape, torch.nan, **wide)  # type: ignore[call-overload]
        self._crps = self._pit.to(signature.dtype, copy=True)
        self._is_masked = torch.zeros_like(self._crps, dtype=torch.bool)
        self._log_score = self._crps.new_full(table + signature.batch, torch.nan)

    def add(self, model: BoundModel, origins: range, x: State | None, size: int) -> None:
        """Score forecasts from `size` states for each origin, as `RollingFilter.origins` yields.

        If `model` has one more batch dimension, for its parameters, the forecasts pool over it.
        """
        pooled = 1 + len(model.signature.batch) - len(self._signature.batch)
        rows = tree_map(
            lambda x: x[:, *[None] * pooled],
            {"y": self._y, "seen": self._seen, "uniform": self._uniforms},
        )
        describers = {horizon: partial(self._evaluate, horizon) for horizon in self._horizons}
        ahead = simulate_ahead(model, self._series, origins, x, size, describers, rows)
        for horizon, found in ahead:
            del found["states"]
            samples = tree_map(lambda x: x.flatten(1, pooled).movedim(1, -1), found)
            self._score(samples, origins.start, horizon)

    def _evaluate(
        self, horizon: int, likelihood: MethodOutput, shape: tuple[int, ...], row: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        """Return, for each state, the CDF, the likelihood's mask and the log density at y."""
        if reason := why_draws_differ(likelihood.parts):
            message = f"{reason}, so this backtest's CRPS and PIT are not those of the density."
            self._warned.warn_once("draws differ", message)
        mask = mask_of_draw(likelihood.parts)
        cdf = _cdf(likelihood, shape, row["y"].to(row["uniform"].dtype), row["uniform"])
        found = {"cdf": cdf, "mask": (torch.tensor(True) if mask is None else mask).expand_as(cdf)}
        if self._has_density and not (horizon == 1 and self._has_increments):
            found["log_density"] = likelihood.log_density(row["y"], row["seen"]).expand(shape)
        return found

    def _score(self, samples: dict[str, Tensor], origin: int, horizon: int) -> None:
        """Fill in one horizon of consecutive origins. The samples are the last dimension."""
        draws, target = samples["observations"].to(self._crps.dtype), origin + horizon - 1
        rows = slice(target, target + len(draws))
        first = origin - self.start
        entries = slice(first, first + len(draws)), self._horizons.index(horizon)
        y, pit = self._y[rows].to(draws.dtype), samples["cdf"].mean(-1)
        crps = crps_of_sample(draws, y)
        if self._signature.observation_periods is not None:
            periods = _periods_of_coordinates(self._signature)
            crps = circular_crps(draws, y, periods).where(periods > 0, crps)
            draws, y = _about_their_mean(draws, y, periods)
        if has_nan(pit):
            pit = pit.where(~pit.isnan(), rank_in_sample(draws, y, self._uniforms[rows]))
        self._crps[entries], self._pit[entries] = crps, pit
        self._is_masked[entries] = ~unbroadcast(samples["mask"]).any(-1)
        if "log_density" in samples:
            self._log_score[entries] = samples["log_density"].logsumexp(-1) - math.log(
                draws.shape[-1]
            )

    def result(self, increments: Tensor, has_forecast: Tensor) -> Backtest:
        """Return the backtest.

        Args:
            increments: The log-likelihood increments. If there is one for each row and batch
                element, they are the best estimates of the log scores one step ahead.
            has_forecast: The mask of the rows that are origins of a valid forecast.
        """
        signature, length = self._signature, self.length
        log_score = self._log_score
        is_whole = increments.shape == (length, *signature.batch)
        if is_whole and self._has_density and 1 in self._horizons:
            log_score[:, self._horizons.index(1)] = increments[self.start :]
        targets = torch.arange(self.start, length)[:, None] + torch.tensor(self._horizons) - 1
        targets = targets.to(signature.device)
        is_scored = pad_right(targets < length, self._crps.dim()) & ~self._is_masked
        if self._seen is not None:
            is_scored = is_scored & self._seen[targets.clamp(max=length - 1)]
        is_scored = is_scored & pad_right(has_forecast[self.start :, None], is_scored.dim())
        if (is_scored & self._crps.isnan()).any():
            warn(
                "the model gave NaN in some forecasts, so their scores are NaN. Look for a scale, "
                "rate or probability out of its range, or an overflow."
            )
        is_scored = is_scored & ~self._crps.isnan()
        crps, pit = (
            split_observation(x.where(is_scored, torch.nan), signature, cast=False)
            for x in (self._crps, self._pit)
        )
        y = self._y.to(signature.dtype)
        y = y if self._seen is None else y.where(self._seen, torch.nan)
        return Backtest(
            _y=y.reshape(length, *signature.batch, -1)[self.start :].sort().values,
            log_score=log_score.where(is_scored.reshape(*log_score.shape, -1).any(-1), torch.nan),
            crps=crps,
            pit=pit,
            start=self.start,
            horizons=self._horizons,
            index=labels_from(self._series.given.labels, self.start),
        )


def _check_horizons(horizons: int | Sequence[int], num_rows: int) -> tuple[int, ...]:
    given = [horizons] if isinstance(horizons, Integral) else list(horizons)  # type: ignore[arg-type]
    steps = tuple(check_count("each horizon", horizon) for horizon in given)
    if not steps or len(set(steps)) < len(steps):
        raise ValueError(f"horizons must be one or more different numbers, got {horizons!r}")
    if max(steps) > num_rows:
        raise ValueError(
            f"a horizon of {max(steps)} is past the end of y, which has {num_rows} rows from start "
            "on. Use an earlier start, or shorter horizons."
        )
    return steps


def _periods_of_coordinates(signature: ModelSignature) -> Tensor:
    """Return the period of each coordinate of an observation, or 0 if it has none."""
    zeros = torch.zeros(signature.observation_shape, device=signature.device)
    periods = circular.map_with_periods(
        lambda zero, period: zero if period is None else zero + period.to(zero),
        split_observation(zeros, signature, cast=False),
        signature.observation_periods,
    )
    return concat_observation(periods, signature)


def _about_their_mean(draws: Tensor, y: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """Measure the draws and y from the draws' mean, so that a circle is cut opposite it."""
    weights = draws.new_full(draws.shape[-1:], 1 / draws.shape[-1])
    mean = circular.mean(draws.movedim(-1, 0), weights, periods)
    centred = circular.difference(draws, mean[..., None], periods[..., None])
    return centred, circular.difference(y, mean, periods)


def _expand_rows(rows: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Give each row this shape, by adding or expanding its leading dimensions."""
    sizes = rows.shape[1:][-len(shape) :] if shape else ()
    return rows.reshape(len(rows), *[1] * (len(shape) - len(sizes)), *sizes).expand(-1, *shape)


def _cdf(likelihood: MethodOutput, shape: tuple[int, ...], y: Tensor, uniform: Tensor) -> Tensor:
    """Return `marginal_cdf` for each state and coordinate of y, with NaN where it is not known."""
    signature, whole = likelihood.model.signature, likelihood.parts
    values, uniforms = (as_dict(split_observation(x, signature, cast=False)) for x in (y, uniform))
    parts = whole.marginals() if isinstance(whole, ObservationDistribution) else [whole]
    levels = {}
    for name, part in zip(values, parts or [None] * len(values), strict=True):
        event = (
            signature.observed[name].shape if signature.observed else signature.observation_shape
        )
        level = marginal_cdf(part, values[name], uniforms[name])
        levels[name] = (y.new_full((), torch.nan) if level is None else level).expand(
            *shape, *event
        )
    return concat_observation(levels.get(None, levels), signature)
