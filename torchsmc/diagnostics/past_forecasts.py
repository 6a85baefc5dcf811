"""Forecasts from the past rows of a series, each made from the filter's sample at that time.

An *origin* is the first row that a forecast has not seen. Consecutive origins are simulated
together, so that the cost of Python is spread over them, as it is in a compiled filter.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from ..compiler.trace.vmap_time import map_over_steps
from ..core.summaries import history_only
from ..data.named_observations import concat_observation
from ..data.previous_y import as_previous_y
from ..data.series import Series, Step
from ..distributions.masked_draws import guarding_binomials
from ..engine.run import Run
from ..engine.select import warn_eager_fallback
from ..model.adapter import BoundModel
from ..model.method_output import MethodOutput
from ..model.simulation import allowing_nan, gaps_without_inputs
from ..resampling.schemes import draw_systematic
from ..tensors.particles import gather_particles, tree_stack, tree_where
from ..tensors.progress import progress_bar
from ..tensors.pytree import State, map_instances, tree_map
from ..tensors.warn import WarningLog
from ..tensors.weights import NEG_INF

_BLOCK_NUMEL = 2**18  # The particles of a block of rows, which should stay in a processor's cache.

Describe = Callable[[MethodOutput, tuple[int, ...], Any], dict[str, Any]]
"""Takes a forecast's likelihood, the shape of its states and its row's data. Returns tensors."""


class RollingFilter:
    """Filters a series in blocks of rows, and keeps the particles of only one block."""

    def __init__(self, run: Run, seed: int, progress: bool | None) -> None:
        self._run, self._seed, self._progress = run, seed, progress
        self._increments: list[Tensor] = []

    def origins(self, start: int, size: int) -> Iterator[tuple[range, State | None]]:
        """Yield the origins from `start` on, with `size` equally weighted states before each.

        The states are `(origins, size, *batch, *event)`, or None before row 0.
        """
        run, config, data = self._run, self._run.config, self._run.series.given
        task, warned, state = run.task(history_only), WarningLog(), None
        backend, fallback_reason = run.choose_backend(task, config.compile, config.warned)
        width = max(size, config.size) * run.signature.batch.numel() * run.signature.width
        length = max(1, _BLOCK_NUMEL // width)
        if start == 0:
            yield range(1), None
        with progress_bar(data.length, self._progress, "forecasts") as bar:
            for first in range(0, data.length, length):
                series = Series(data.rows(first, first + length), run.signature)
                position = run.position(state, None if first else self._seed)
                state, history = run.advance(task, backend, series, position, warned)
                self._increments.append(history["increment"])
                if origins := range(max(start, first + 1), min(first + length + 1, data.length)):
                    before = itemgetter(slice(origins.start - first - 1, origins.stop - first - 1))
                    x, log_weights = map_instances(
                        before, (history["particles"], history["log_weights"])
                    )
                    if series.ended() is not None:  # A unit's history is NaN past its end.
                        has_ended = log_weights.isnan()
                        x = tree_where(has_ended, tree_stack([state.particles]), x)
                        log_weights = state.log_weights.where(has_ended, log_weights)
                    yield origins, _resample(config.model_state(x), log_weights, size)
                bar.update(min(length, data.length - first))
        if fallback_reason is not None:
            warn_eager_fallback(config.warned, fallback_reason)

    @property
    def increments(self) -> Tensor:
        """The log-likelihood increments of the rows that have been filtered, `(T, *batch)`."""
        return torch.cat(self._increments)

    @property
    def has_weight(self) -> Tensor:
        """Whether any particle had a positive weight before each row, `(T, *batch)`."""
        is_alive = self.increments.cumsum(0) > NEG_INF
        return torch.cat([torch.ones_like(is_alive[:1]), is_alive[:-1]])


def _resample(x: State, log_weights: Tensor, size: int) -> State:
    """Draw `size` states for each step, from samples whose first dimension is time."""
    swap = partial(torch.transpose, dim0=0, dim1=1)
    indices = draw_systematic(swap(log_weights.exp()), size)
    return tree_map(lambda x: swap(x).contiguous(), gather_particles(tree_map(swap, x), indices))


def simulate_ahead(
    model: BoundModel,
    series: Series,
    origins: range,
    x: State | None,
    size: int,
    describers: Mapping[int, Describe | None],
    rows: object = None,
) -> Iterator[tuple[int, dict[str, Any]]]:
    """Simulate from each origin, and yield each horizon of `describers` with tensors by name.

    Those are the `"states"`, the `"observations"` and whatever the describer returns. Their first
    dimension is the origins, without those whose target is past the end.

    Args:
        model: The model. Its checks are not read, so a NaN is left for the caller to find.
        series: The data.
        origins: The origins.
        x: As from `RollingFilter.origins`.
        size: The number of states for each origin.
        describers: For each horizon, what to compute. It must accept any leading dimensions.
        rows: Tensors with a row for each observation, which are handed to the describers.
    """
    signature = model.signature
    ends = torch.arange(len(series), device="cpu")[series.data.observed_rows]
    reached = ends[origins.start - 1 : origins.stop - 1] if origins.start else ends[:1] * 0
    unknown = gaps_without_inputs(series.given, signature)
    if x is None:
        with model.separate_checks(), guarding_binomials():
            x = tree_stack([model.propagate(None, series.step(0), (size, *signature.batch))])

    def move(now: dict[str, Any], step: Step) -> State:
        return model.propagate(now["states"], step, signature.leading_shape(now["states"]))

    def observe(describe: Describe | None, now: dict[str, Any], step: Step) -> dict[str, Tensor]:
        shape = signature.leading_shape(now["states"])
        with nullcontext() if unknown is None else allowing_nan(model):
            likelihood = model.distribution("likelihood", now["states"], step)
            drawn = likelihood.draw_observation(shape)
            found = describe(likelihood, shape, now["row"]) if describe else {}
        if unknown is not None:
            if signature.reads_previous_y:
                before = concat_observation(step.previous_y, signature)
                found["latest"] = drawn.where(~now["unknown"], before)
            drawn = drawn.where(~now["unknown"], torch.nan)
        return found | {"observations": drawn}

    y = None
    for horizon in range(1, max(describers) + 1):
        targets = slice(origins.start + horizon - 1, origins.stop + horizon - 1)
        if not (count := len(ends[targets])):
            return
        x, y, reached = map_instances(itemgetter(slice(count)), (x, y, reached))
        while len(behind := (reached < ends[targets]).nonzero()[:, 0]):  # Take a sub-step.
            reached = reached + (reached < ends[targets])
            now = {"states": x, "y": y}
            if len(behind) == count:
                x = _at_rows(model, move, now, series, reached)
                continue
            now = map_instances(itemgetter(behind), now)
            moved = _at_rows(model, move, now, series, reached[behind])
            x = tree_map(lambda old, new, at=behind: old.index_put((at,), new), x, moved)
        of_targets = map_instances(itemgetter(targets), {"row": rows, "unknown": unknown})
        now = {"states": x, "y": y, **of_targets}
        found = _at_rows(model, partial(observe, describers.get(horizon)), now, series, reached)
        y = found.pop("latest", found["observations"])
        if horizon in describers:
            yield horizon, found | {"states": x}


def _at_rows(
    model: BoundModel,
    function: Callable[[dict[str, Any], Step], State],
    now: dict[str, Any],
    series: Series,
    rows: Tensor,
) -> Any:
    """Stack `function(now, step)` over rows. A simulated `now["y"]` replaces the previous one."""

    def call(now: dict[str, Any], step: Step) -> State:
        if now["y"] is not None:
            step = step._replace(previous_y=as_previous_y(now["y"], model.signature))
        with model.separate_checks(), guarding_binomials():
            return function(now, step)

    if len(rows) == 1:
        return tree_stack([call(map_instances(itemgetter(0), now), series.step(int(rows)))])
    results = map_over_steps(call, now, series, rows, randomness="different")
    return results[0] if len(results) == 1 else tree_stack(results)
