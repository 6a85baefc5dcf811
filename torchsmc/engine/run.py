"""`Run`: prepares a filter for some data, and filters them on a back end."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.common.history import history_in_kernel
from ..backends.common.signature_cache import KnownSignature
from ..core.accumulator import LikelihoodAccumulator
from ..core.backend import Backend, Parameters, ProgramStore, Task
from ..core.by_observation import blank_past_the_end, by_observation
from ..core.config import FilterConfig, FilterLike
from ..core.forecasting import conform_sample
from ..core.step import StepReport, Summary
from ..core.summaries import ReportBuffer, Summaries
from ..core.time_loop import run_in_chunks
from ..data.columns import ColumnLabels
from ..data.series import Data, Series
from ..data.signature import ModelSignature
from ..distributions.validation import RangeCheck
from ..model.adapter import BoundModel
from ..model.analysis.rounding import rounding_warning
from ..model.base import StateSpaceModel
from ..results.state import FilterState, stream_of
from ..tensors.checks import check_memory
from ..tensors.context import is_host, model_context, widest_float
from ..tensors.progress import progress_bar
from ..tensors.pytree import State
from ..tensors.ranks import broadcast_stream
from ..tensors.rng_streams import Stream, current_stream, new_stream
from ..tensors.torch_compat import has_values, shallow_copy_module
from ..tensors.warn import WarningLog, capture_warnings
from ..tensors.weights import NEG_INF
from .select import BackendChoice, select_backend, warn_eager_fallback
from .signatures import FoundSignature, find_signature, state_signature_key


class Position(NamedTuple):
    """A filter's current sample (None before step 0), log-likelihood and random stream."""

    particles: State | None
    log_weights: Tensor | None
    log_likelihood: Tensor
    stream: Stream
    block_log_likelihood: Tensor | None = None


@dataclass(frozen=True)
class Run:
    """A filter prepared for some data: its configuration read, and its model analysed and bound.

    Attributes:
        config: The filter's configuration.
        model: The model, bound to its signature.
        series: The data, with the signature's shapes, dtype and device.
        state: The state to resume from, or None to start at step 0.
        strict: If false, a NaN gives its batch element a log-likelihood of -inf instead of raising.
        is_online: Whether more rows will follow, one at a time.
        known: The entry of the CPU back end's signature cache that was found, or is to be stored.
        key: The key under which this run's states cache the signature.
        store: As for `Task`.
        parameters: As for `Task`.
    """

    config: FilterConfig
    model: BoundModel
    series: Series
    state: FilterState | None
    strict: bool
    is_online: bool
    known: KnownSignature | None
    key: Hashable
    store: ProgramStore | None = None
    parameters: Parameters | None = None

    @classmethod
    def of(
        cls,
        pf: FilterLike,
        data: Data,
        state: FilterState | None = None,
        *,
        strict: bool = True,
        thorough: bool = True,
        signature: ModelSignature | None = None,
        is_online: bool = False,
    ) -> "Run":
        """Prepare `pf` for `data`, resuming from `state` if one is given.

        With `thorough`, the analysis of the model makes all its checks, and warns of what it finds.
        If a `signature` is given, the model is not analysed.
        """
        config = FilterConfig.of(pf)
        data = data.after(state.previous_y if state else None)
        if signature is None:
            found = find_signature(config, data, state, thorough and strict, is_online)
        else:
            found = FoundSignature(signature, Series(data, signature))
        model = bind_model(config.model, found.signature, data.columns, strict)
        key = state_signature_key(config, data)
        run = cls(config, model, found.series, state, strict, is_online, found.known, key)
        advice = "Use fewer particles or a smaller batch."
        run.require_memory(4 * config.recipe.draws, "this filter", advice)
        return run

    @property
    def signature(self) -> ModelSignature:
        """The model's signature."""
        return self.model.signature

    def without_padding(self) -> "Run":
        """Return the run with each batch element idle after its last observed value."""
        series = self.series.without_padding()
        return self if series is self.series else replace(self, series=series)

    def require_memory(self, generations: int, what: str, advice: str) -> None:
        """Raise now if that many generations of particles cannot fit in memory."""
        needed = generations * self.signature.bytes_for(self.config.size)
        check_memory(needed, self.series.y, what, advice)

    def finish(
        self,
        seed: int | None,
        summary: Summary | None = None,
        *,
        compile: bool | str = False,
        progress: bool | None = False,
        warned: WarningLog | None = None,
    ) -> tuple[FilterState, StepReport]:
        """Filter the whole series. Return the last state, and the stacked reports of `summary`.

        Without a `summary`, only the reports of the last chunk of steps are kept. Warnings of the
        kinds in `warned` are skipped, and those that are issued are added to it.
        """
        start = self.position(self.state, seed)
        compile_warnings = self.config.warned if warned is None else warned
        task = self.task(summary)
        choice = self.choose_backend(task, compile, compile_warnings)
        outcome = self.advance(task, choice.backend, self.series, start, warned, progress)
        warn_eager_fallback(compile_warnings, choice.fallback_reason)
        return outcome

    def position(self, state: FilterState | None, seed: int | None) -> Position:
        """Return the position of `state`, or of the start, conformed to this run's signature."""
        signature = self.signature
        stream = stream_of(state) if state and seed is None else new_stream(seed, "filter")
        stream = broadcast_stream(stream, self.config.selector.group, signature.device)
        total = torch.zeros(
            signature.batch, dtype=widest_float(signature.device), device=signature.device
        )
        if state is None:
            return Position(None, None, total, stream)
        sample = conform_sample(state, signature)
        total = total + state.log_likelihood.to(total)
        by_block = state.block_log_likelihood
        return Position(sample.particles, sample.log_weights, total, stream, by_block)

    def task(self, summary: Summary | None) -> Task:
        """Return this run as a task for a back end."""
        x = None if self.state is None else conform_sample(self.state, self.signature).particles
        task = Task(self.config, self.model, self.series, x, summary, self.is_online)
        return task._replace(store=self.store, parameters=self.parameters)

    def choose_backend(self, task: Task, compile: bool | str, warned: WarningLog) -> BackendChoice:
        """Select the back end for a task of this run."""
        with model_context(self.signature.dtype, self.signature.device):
            return select_backend(task, compile, warned, self.known)

    def accumulator(self, total: Tensor) -> LikelihoodAccumulator:
        """Return an accumulator for this run, which starts at the log-likelihood `total`."""
        signature = self.signature
        return LikelihoodAccumulator(
            total, self.config.size, self.strict, signature.dimension, signature.opening_steps
        )

    def advance(
        self,
        task: Task,
        backend: Backend,
        series: Series,
        start: Position,
        warned: WarningLog | None,
        progress: bool | None = False,
    ) -> tuple[FilterState, StepReport]:
        """Filter `series` from `start` on a given back end, and return what `finish` does.

        `series` may be any series with the signature of the run's own. The reports have a row for
        each observation, unless they are the history of a smoother, which needs every sub-step.
        """
        signature = self.signature
        warned = WarningLog() if warned is None else warned
        accumulator = self.accumulator(start.log_likelihood)
        keeps_substeps = task.summary is history_in_kernel
        length = len(series) if keeps_substeps else series.given.length
        record = ReportBuffer(length, keeps_all=task.summary is not None)
        with (
            analysing_failures(accumulator, lambda: self),
            progress_bar(length, progress, self.config.name) as bar,
            model_context(signature.dtype, signature.device, start.stream),
        ):
            backend.load(start.particles, start.log_weights)
            chunks = run_in_chunks(backend, task, series, accumulator)
            for rows, reports in chunks if keeps_substeps else by_observation(chunks, series):
                record.write(rows, reports)
                bar.update(len(rows))
            end = Position(*backend.latest(), accumulator.total, current_stream(signature.device))
        accumulator.close(warned)
        if self.strict and not signature.remarks and "rounding" not in warned:
            step = series.step(len(series) - 1)
            particles = self.config.model_state(end.particles)
            if message := rounding_warning(self.model, particles, step):
                warned.warn_once("rounding", message)
        state = self.state_at(series.data.steps[-1], end, series.data.columns, series.last_y())
        if signature.blocks is not None and record.keeps_all:
            state = _with_block_totals(state, start, record.tensors)
        ended = series.ended() if isinstance(task.summary, Summaries) else None
        return state, blank_past_the_end(record.tensors, ended)

    def state_at(
        self, t: int, position: Position, columns: ColumnLabels | None, y: Tensor | None = None
    ) -> FilterState:
        """Return `position` as the `FilterState` after step `t`, whose latest values are `y`."""
        particles, log_weights, total, stream, _ = position
        assert log_weights is not None
        return FilterState(
            particles,
            _zero_weights_of_failed(log_weights, total),
            t,
            total,
            stream,
            type(self.config.model).__name__,
            (self.key, self.signature),
            periods=self.signature.periods,
            columns=columns,
            previous_y=y,
        )


def bind_model(
    model: StateSpaceModel, signature: ModelSignature, columns: ColumnLabels | None, strict: bool
) -> BoundModel:
    """Return a model bound to its signature, for one run."""
    # A backward pass may call the model again, by when its attributes may have been rebound.
    replayed = torch.is_grad_enabled() and signature.differentiable
    bound = BoundModel(shallow_copy_module(model) if replayed else model, signature, columns)
    bound.masks_draws |= not strict
    return bound


@contextmanager
def analysing_failures(
    accumulator: LikelihoodAccumulator, get_run: Callable[[], Run]
) -> Iterator[None]:
    """Analyse a prepared run's model if the steps in the block fail, or leave a range.

    The analysis that the run skipped is what raises for invalid parameters, and names them.
    """

    def analyse() -> None:
        if accumulator.strict and (run := get_run()).parameters:
            with capture_warnings(UserWarning):
                find_signature(run.config, run.series.given, run.state, True, is_online=False)

    try:
        yield
    except (ValueError, RuntimeError, IndexError):
        analyse()
        raise
    if any(isinstance(failure, RangeCheck) for failure in accumulator.first_steps):
        analyse()


def _with_block_totals(state: FilterState, start: Position, reports: StepReport) -> FilterState:
    """Return `state` with each block's last ESS and total log-likelihood.

    If the run resumed from a state with other blocks, or none, the totals cover only this run.
    """
    increments = reports["block_log_likelihood_increments"].to(state.log_likelihood)
    total, before = increments.sum(0), start.block_log_likelihood
    if before is not None and before.shape[-1] == total.shape[-1]:
        total = total + before.to(total)
    return replace(state, block_ess=reports["block_ess"][-1].clone(), block_log_likelihood=total)


def _zero_weights_of_failed(log_weights: Tensor, total: Tensor) -> Tensor:
    """Return the log weights, with -inf wherever the log-likelihood `total` is -inf."""
    failed = total == NEG_INF
    if is_host(failed.device) and has_values(failed) and not failed.any():
        return log_weights
    return torch.where(failed, NEG_INF, log_weights)
