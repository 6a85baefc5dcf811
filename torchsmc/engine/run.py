"""Prepares a filter for some data, and takes it through them."""

from typing import Any

import torch
from torch import Tensor

from ..binding.bound import BoundModel
from ..binding.probing import probe
from ..data.layout import Layout
from ..data.series import Data, Series
from ..results.state import FilterState, check_state, probed_for, stream_of
from ..tensors.checks import fits_in_memory
from ..tensors.context import is_host, settings, widest_float
from ..tensors.private import has_values, snapshot
from ..tensors.progress import progress_bar
from ..tensors.ranks import common_stream
from ..tensors.streams import Stream, current_stream, new_stream, using
from ..tensors.tree import State, compact, leaves, tree_map
from ..tensors.weights import NEG_INF
from .forecasting import fitted
from .ledger import Ledger
from .loop import Loop
from .plan import Filter, Plan
from .record import Record
from .step import Summary


class Run:
    """A filter prepared for some data, from the start or from a state: read, probed and bound.

    Args:
        pf: The filter.
        data: The data.
        state: Where to go on from.
        strict: If false, a NaN makes its batch member impossible, and is no error.
        remark: Whether to probe thoroughly, and warn of what is found.
        layout: What to take in place of probing.
    """

    def __init__(
        self,
        pf: Filter,
        data: Data,
        state: FilterState | None = None,
        strict: bool = True,
        remark: bool = True,
        layout: Layout | None = None,
    ) -> None:
        plan = self.plan = Plan(pf)
        self.state, self.strict = state, strict
        shapes = [(x.shape[1:], x.dtype, x.device) for x in leaves(data.y) + leaves(data.inputs)]
        self._key = (plan.memory.token, shapes)
        self._known, self._occasion = None, _occasion(plan, data, state, remark and strict)
        self.layout = layout or self._layout(data, remark and strict)
        self.series = Series(data, self.layout)
        # A backward pass may call the model again, by when its attributes may have been rebound.
        replayed = torch.is_grad_enabled() and self.layout.differentiable
        self.model = BoundModel(snapshot(pf.model) if replayed else pf.model, self.layout)
        self.require_room(
            4 * plan.recipe.draws, "this filter", "Use fewer particles or a smaller batch."
        )

    def require_room(self, generations: int, what: str, way_out: str) -> None:
        """Refuse at once if that many generations of particles cannot fit in memory."""
        needed = generations * self.layout.bytes_for(self.plan.size)
        fits_in_memory(needed, self.series.y, what, way_out)

    def finish(
        self,
        seed: int | None,
        summary: Summary | None = None,
        *,
        compile: Any = False,
        progress: bool | None = False,
        said: set[Any] | None = None,
    ) -> tuple[FilterState, dict[str, Any]]:
        """The last state, and what `summary` reported of each step."""
        plan, layout, series = self.plan, self.layout, self.series
        stream, particles, log_weights, total = self.start(seed)
        ledger, record = Ledger(total, plan.size, self.strict), Record(len(series))

        with (
            progress_bar(len(series), progress, plan.name) as bar,
            settings(layout.dtype, layout.device),
            using(stream, layout.device),
        ):
            t = series.data.start + len(series) - 1
            loop = Loop(plan, self.model, ledger, summary, compile, t, self._known)
            for rows, reports in loop.run(series, particles, log_weights):
                if summary is not None:
                    record.write(rows, reports)
                bar.update(len(rows))
            (particles, log_weights), stream = loop.latest(), current_stream(layout.device)
        ledger.close(said)
        self.last_increment = ledger.last_increment
        if self._occasion is not None:
            plan.memory.last_run = self._occasion, loop.known

        return self.state_at(t, particles, log_weights, ledger.total, stream), record.tensors

    def start(self, seed: int | None) -> tuple[Stream, State, Tensor | None, Tensor]:
        """The stream, particles, log weights and log-likelihood before the first row."""
        layout, state = self.layout, self.state
        stream = stream_of(state) if state and seed is None else new_stream(seed, "filter")
        stream = common_stream(stream, self.plan.selector.group, layout.device)
        total = torch.zeros(layout.batch, dtype=widest_float(layout.device), device=layout.device)
        if state is None:
            return stream, None, None, total
        start = fitted(state, layout)
        return stream, start.particles, start.log_weights, total + state.log_likelihood.to(total)

    def state_at(
        self, t: int, particles: State, log_weights: Tensor, total: Tensor, stream: Stream
    ) -> FilterState:
        """The state after step `t`."""
        name, probed = type(self.plan.model).__name__, (self._key, self.layout)
        log_weights, periods = _zero_where_dead(log_weights, total), self.layout.periods
        return FilterState(particles, log_weights, t, total, stream, name, probed, periods=periods)

    def _layout(self, data: Data, remark: bool) -> Layout:
        plan, state, start = self.plan, self.state, {}
        if state is not None:
            if (known := probed_for(state, self._key)) is not None:
                return known
            check_state(state, plan.model, plan.size)
            start = {
                "particles": plan.visible(state.particles),
                "batch": state.log_weights.shape[1:],
            }
        occasion, known = plan.memory.last_run
        self._known = known.renewed(plan) if known and occasion == self._occasion else None
        if self._known is None:
            layout = probe(plan.model, data, plan.recipe.methods, **start, thorough=remark)
        else:
            layout = self._known.layout
        plan.accept(layout)
        return layout.remark() if remark else layout


def _occasion(plan: Plan, data: Data, state: FilterState | None, remark: bool) -> Any:
    """All that probing goes by, but for what a trace shows. None if the run cannot be native."""
    given = leaves(data.y) + leaves(data.inputs)
    if not plan.compile or state or not all(x.is_cpu and has_values(x) for x in given):
        return None
    numbers = (compact(x.detach()).double().numpy() for x in given)
    shapes = tree_map(lambda x: (x.shape, x.dtype, x.requires_grad), {"": data.y, 0: data.inputs})
    periods = getattr(plan.model, "state_periods", lambda: None)
    setting = data.dtype, torch.get_default_device(), plan.recipe.methods, remark
    return [hash(x.tobytes()) for x in numbers], shapes, repr(periods and periods()), setting


def _zero_where_dead(log_weights: Tensor, total: Tensor) -> Tensor:
    dead = total == NEG_INF
    if is_host(dead.device) and has_values(dead) and not dead.any():
        return log_weights
    return torch.where(dead, NEG_INF, log_weights)
