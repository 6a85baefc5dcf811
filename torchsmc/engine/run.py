"""Prepares a filter for some data, and takes it through them."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..backends.cpu.signature_cache import Probed, Recalled
from ..core.accumulator import Ledger
from ..core.backend import Backend, Source, Task
from ..core.config import Filter, Plan
from ..core.forecasting import fitted
from ..core.step import Report, Summary
from ..core.summaries import Record
from ..core.time_loop import stretches
from ..data.columns import Columns
from ..data.series import Data, Series
from ..data.signature import Layout
from ..model.adapter import BoundModel
from ..model.analysis.rounding import rounding_remark
from ..model.locality import require_local
from ..results.state import FilterState, stream_of
from ..tensors.checks import fits_in_memory, warn
from ..tensors.context import is_host, settings, widest_float
from ..tensors.progress import progress_bar
from ..tensors.pytree import State
from ..tensors.ranks import common_stream
from ..tensors.rng_streams import Stream, current_stream, new_stream, using
from ..tensors.torch_compat import has_values, snapshot
from ..tensors.weights import NEG_INF
from .select import Choice, choose, say_why_eager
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

    plan: Plan
    model: BoundModel
    series: Series
    state: FilterState | None
    strict: bool
    is_live: bool
    known: Recalled | Probed | None
    key: Hashable

    @classmethod
    def of(
        cls,
        pf: Filter,
        data: Data,
        state: FilterState | None = None,
        *,
        strict: bool = True,
        remark: bool = True,
        layout: Layout | None = None,
        is_live: bool = False,
    ) -> "Run":
        """`remark` is whether to probe thoroughly, and warn. A `layout` takes the probe's place."""
        plan = Plan.of(pf)
        if layout is None:
            found = find_layout(plan, data, state, remark and strict, is_live)
        else:
            found = Found(layout, Series(data, layout))
        # A backward pass may call the model again, by when its attributes may have been rebound.
        replayed = torch.is_grad_enabled() and found.layout.differentiable
        model = BoundModel(snapshot(plan.model) if replayed else plan.model, found.layout)
        key = key_of(plan, data)
        run = cls(plan, model, found.series, state, strict, is_live, found.known, key)
        way_out = "Use fewer particles or a smaller batch."
        run.require_room(4 * plan.recipe.draws, "this filter", way_out)
        if run.layout.blocks is not None and remark and strict and "blocks" not in plan.memory.said:
            require_local(model, run.series, state and fitted(state, run.layout).particles)
            if run.layout.complete:
                plan.memory.said.add("blocks")
        return run

    @property
    def layout(self) -> Layout:
        """The model's."""
        return self.model.layout

    def require_room(self, generations: int, what: str, way_out: str) -> None:
        """Refuse at once if that many generations of particles cannot fit in memory."""
        needed = generations * self.layout.bytes_for(self.plan.size)
        fits_in_memory(needed, self.series.y, what, way_out)

    def finish(
        self,
        seed: int | None,
        summary: Summary | None = None,
        *,
        compile: bool | str = False,
        progress: bool | None = False,
        said: set[object] | None = None,
    ) -> tuple[FilterState, Report]:
        """The last state, and what `summary` reported of each step. With none, only the last steps.

        Warnings of the kinds in `said` are passed over, and those that are given are added to it.
        """
        start = self.position(self.state, seed)
        of_compiling = self.plan.memory.said if said is None else said
        task = self.task(summary)
        choice = self.choice(task, compile, of_compiling)
        outcome = self.advance(task, choice.backend, self.series, start, said, progress)
        if choice.refusal is not None:
            say_why_eager(of_compiling, choice.refusal)
        return outcome

    def position(self, state: FilterState | None, seed: int | None) -> Position:
        """That of a state, or of the start, in this run's layout."""
        layout = self.layout
        stream = stream_of(state) if state and seed is None else new_stream(seed, "filter")
        stream = common_stream(stream, self.plan.selector.group, layout.device)
        total = torch.zeros(layout.batch, dtype=widest_float(layout.device), device=layout.device)
        if state is None:
            return Position(None, None, total, stream)
        sample = fitted(state, layout)
        total = total + state.log_likelihood.to(total)
        by_block = state.block_log_likelihood
        return Position(sample.particles, sample.log_weights, total, stream, by_block)

    def task(self, summary: Summary | None, source: Source | None = None) -> Task:
        """What a back end is asked to do."""
        x = self.state and fitted(self.state, self.layout).particles
        return Task(self.plan, self.model, self.series, x, summary, self.is_live, source)

    def choice(self, task: Task, compile: bool | str, said: set[object]) -> Choice:
        """The back end for a task of this run."""
        with settings(self.layout.dtype, self.layout.device):
            return choose(task, compile, said, None if task.source else self.known)

    def advance(
        self,
        task: Task,
        backend: Backend,
        series: Series,
        start: Position,
        said: set[object] | None,
        progress: bool | None = False,
    ) -> tuple[FilterState, Report]:
        """As `finish`, on a back end that was chosen, for any series like the run's own."""
        layout = self.layout
        said = set() if said is None else said
        ledger = Ledger(start.log_likelihood, self.plan.size, self.strict, layout.dimension)
        record = Record(len(series), keeps_all=task.summary is not None)
        with (
            progress_bar(len(series), progress, self.plan.name) as bar,
            settings(layout.dtype, layout.device),
            using(start.stream, layout.device),
        ):
            backend.load(start.particles, start.log_weights)
            for rows, reports in stretches(backend, task, series, ledger):
                record.write(rows, reports)
                bar.update(len(rows))
            end = Position(*backend.latest(), ledger.total, current_stream(layout.device))
        ledger.close(said)
        if self.strict and not layout.remarks and "rounding" not in said:
            step = series.data.step(len(series) - 1)
            if remark := rounding_remark(self.model, self.plan.visible(end.particles), step):
                said.add("rounding")
                warn(remark)
        last = series.data.start + len(series) - 1
        state = self.state_at(last, end, series.data.columns)
        if layout.blocks is not None and record.keeps_all:
            state = _with_blocks(state, start, record.tensors)
        return state, record.tensors

    def state_at(self, t: int, position: Position, columns: Columns | None) -> FilterState:
        """The state after step `t`."""
        particles, log_weights, total, stream, _ = position
        assert log_weights is not None
        return FilterState(
            particles,
            _zero_where_dead(log_weights, total),
            t,
            total,
            stream,
            type(self.plan.model).__name__,
            (self.key, self.layout),
            periods=self.layout.periods,
            columns=columns,
        )


def _with_blocks(state: FilterState, start: Position, reports: Report) -> FilterState:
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
