"""Prepares a filter for some data, and takes it through them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.cpu.signature_cache import AnalysedSignature, CachedSignature
from ..core.accumulator import LikelihoodAccumulator
from ..core.backend import Backend, ParametricFilter, Task
from ..core.config import FilterConfig, FilterLike
from ..core.forecasting import conform_sample
from ..core.step import StepReport, Summary
from ..core.summaries import Record
from ..core.time_loop import run_in_chunks
from ..data.columns import ColumnLabels
from ..data.series import Data, Series
from ..data.signature import ModelSignature
from ..model.adapter import BoundModel
from ..model.analysis.rounding import rounding_warning
from ..model.locality import require_local_likelihood
from ..results.state import FilterState, stream_of
from ..tensors.checks import check_memory, warn
from ..tensors.context import is_host, model_context, widest_float
from ..tensors.progress import progress_bar
from ..tensors.pytree import State
from ..tensors.ranks import broadcast_stream
from ..tensors.rng_streams import Stream, current_stream, new_stream, use_stream
from ..tensors.torch_compat import has_values, shallow_copy_module
from ..tensors.weights import NEG_INF
from .select import Choice, choose, warn_eager_fallback
from .signatures import Found, find_layout, key_of


class Position(NamedTuple):
    """Where a filter stands. Before step 0 it has no particles and no weights."""

    particles: State
    log_weights: Tensor | None
    log_likelihood: Tensor
    stream: Stream
    block_log_likelihood: Tensor | None = None


@dataclass(frozen=True)
class Run:
    """A filter prepared for some data, from the start or from a state: read, probed and bound.

    Attributes:
        plan: The filter.
        model: Its model, with its layout.
        series: The data, in that layout.
        state: Where to go on from.
        strict: If false, a NaN makes its batch member impossible, and is no error.
        is_live: Whether more rows will follow, one at a time.
        known: How the layout was found, for the native back end.
        key: What the states of this run keep their layout under.
    """

    config: FilterConfig
    model: BoundModel
    series: Series
    state: FilterState | None
    strict: bool
    is_online: bool
    known: CachedSignature | AnalysedSignature | None
    key: Hashable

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
        """`thorough` is whether to probe thoroughly, and warn. A `signature` takes the probe's place."""
        config = FilterConfig.of(pf)
        if signature is None:
            found = find_layout(config, data, state, thorough and strict, is_online)
        else:
            found = Found(signature, Series(data, signature))
        # A backward pass may call the model again, by when its attributes may have been rebound.
        replayed = torch.is_grad_enabled() and found.signature.differentiable
        model = BoundModel(
            shallow_copy_module(config.model) if replayed else config.model, found.signature
        )
        key = key_of(config, data)
        run = cls(config, model, found.series, state, strict, is_online, found.known, key)
        way_out = "Use fewer particles or a smaller batch."
        run.require_memory(4 * config.recipe.draws, "this filter", way_out)
        if (
            run.signature.blocks is not None
            and thorough
            and strict
            and "blocks" not in config.memory.said
        ):
            require_local_likelihood(
                model, run.series, state and conform_sample(state, run.signature).particles
            )
            if run.signature.complete:
                config.memory.said.add("blocks")
        return run

    @property
    def signature(self) -> ModelSignature:
        """The model's."""
        return self.model.signature

    def require_memory(self, generations: int, what: str, way_out: str) -> None:
        """Refuse at once if that many generations of particles cannot fit in memory."""
        needed = generations * self.signature.bytes_for(self.config.size)
        check_memory(needed, self.series.y, what, way_out)

    def finish(
        self,
        seed: int | None,
        summary: Summary | None = None,
        *,
        compile: bool | str = False,
        progress: bool | None = False,
        said: set[object] | None = None,
    ) -> tuple[FilterState, StepReport]:
        """The last state, and what `summary` reported of each step. With none, only the last steps.

        Warnings of the kinds in `said` are passed over, and those that are given are added to it.
        """
        start = self.position(self.state, seed)
        of_compiling = self.config.memory.said if said is None else said
        task = self.task(summary)
        choice = self.choose_backend(task, compile, of_compiling)
        outcome = self.advance(task, choice.backend, self.series, start, said, progress)
        if choice.fallback_reason is not None:
            warn_eager_fallback(of_compiling, choice.fallback_reason)
        return outcome

    def position(self, state: FilterState | None, seed: int | None) -> Position:
        """That of a state, or of the start, in this run's layout."""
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

    def task(self, summary: Summary | None, parametric: ParametricFilter | None = None) -> Task:
        """What a back end is asked to do."""
        x = self.state and conform_sample(self.state, self.signature).particles
        return Task(self.config, self.model, self.series, x, summary, self.is_online, parametric)

    def choose_backend(self, task: Task, compile: bool | str, said: set[object]) -> Choice:
        """The back end for a task of this run."""
        with model_context(self.signature.dtype, self.signature.device):
            return choose(task, compile, said, None if task.parametric else self.known)

    def advance(
        self,
        task: Task,
        backend: Backend,
        series: Series,
        start: Position,
        said: set[object] | None,
        progress: bool | None = False,
    ) -> tuple[FilterState, StepReport]:
        """As `finish`, on a back end that was chosen, for any series like the run's own."""
        signature = self.signature
        said = set() if said is None else said
        accumulator = LikelihoodAccumulator(
            start.log_likelihood, self.config.size, self.strict, signature.dimension
        )
        record = Record(len(series), keeps_all=task.summary is not None)
        with (
            progress_bar(len(series), progress, self.config.name) as bar,
            model_context(signature.dtype, signature.device),
            use_stream(start.stream, signature.device),
        ):
            backend.load(start.particles, start.log_weights)
            for rows, reports in run_in_chunks(backend, task, series, accumulator):
                record.write(rows, reports)
                bar.update(len(rows))
            end = Position(*backend.latest(), accumulator.total, current_stream(signature.device))
        accumulator.close(said)
        if self.strict and not signature.remarks and "rounding" not in said:
            step = series.data.step(len(series) - 1)
            if thorough := rounding_warning(
                self.model, self.config.model_state(end.particles), step
            ):
                said.add("rounding")
                warn(thorough)
        last = series.data.start + len(series) - 1
        state = self.state_at(last, end, series.data.columns)
        if signature.blocks is not None and record.keeps_all:
            state = _with_blocks(state, start, record.tensors)
        return state, record.tensors

    def state_at(self, t: int, position: Position, columns: ColumnLabels | None) -> FilterState:
        """The state after step `t`."""
        particles, log_weights, total, stream, _ = position
        assert log_weights is not None
        return FilterState(
            particles,
            _zero_where_dead(log_weights, total),
            t,
            total,
            stream,
            type(self.config.model).__name__,
            (self.key, self.signature),
            periods=self.signature.periods,
            columns=columns,
        )


def _with_blocks(state: FilterState, start: Position, reports: StepReport) -> FilterState:
    """After a state of other blocks, or of none, theirs count from where this run started."""
    increments = reports["block_log_likelihood_increments"].to(state.log_likelihood)
    total, before = increments.sum(0), start.block_log_likelihood
    if before is not None and before.shape[-1] == total.shape[-1]:
        total = total + before.to(total)
    return replace(state, block_ess=reports["block_ess"][-1].clone(), block_log_likelihood=total)


def _zero_where_dead(log_weights: Tensor, total: Tensor) -> Tensor:
    dead = total == NEG_INF
    if is_host(dead.device) and has_values(dead) and not dead.any():
        return log_weights
    return torch.where(dead, NEG_INF, log_weights)
