"""Takes a filter from a caller's arguments to its last state: probe, check, loop, close."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._core.bound import BoundModel
from .._core.checks import fits_in_memory
from .._core.context import settings, widest_float
from .._core.layout import Layout
from .._core.private import has_values, snapshot
from .._core.probing import probe
from .._core.progress import progress_bar
from .._core.ranks import common_stream
from .._core.series import Data, Series
from .._core.streams import current_stream, new_stream, using
from .._core.tree import leaves
from .._core.weights import NEG_INF
from .forecast import fitted
from .ledger import Ledger
from .loop import Loop, Summary
from .record import Record
from .state import FilterState

if TYPE_CHECKING:
    from .base import ParticleFilter


class Driver:
    """One call of a filter on some data, from the start or from a state.

    Args:
        pf: The filter.
        data: The data.
        state: Where to go on from.
        strict: If false, a NaN makes its batch member impossible, and is no error.
        remark: Whether to probe thoroughly, and warn of what is found.
    """

    def __init__(
        self,
        pf: "ParticleFilter",
        data: Data,
        state: FilterState | None = None,
        strict: bool = True,
        remark: bool = True,
    ) -> None:
        self.pf, self.state, self.strict = pf, state, strict
        shapes = [(x.shape[1:], x.dtype, x.device) for x in leaves(data.y) + leaves(data.inputs)]
        self._key = (pf._token, shapes)
        self.layout = self._layout(data, remark and strict)
        self.series = Series(data, self.layout)
        # A backward pass may call the model again, by when its attributes may have been rebound.
        replayed = torch.is_grad_enabled() and self.layout.differentiable
        self.model = BoundModel(snapshot(pf.model) if replayed else pf.model, self.layout)
        self.require_room(
            4 * pf._draws_per_move, "this filter", "Use fewer particles or a smaller batch."
        )

    def require_room(self, generations: int, what: str, way_out: str) -> None:
        """Refuse at once if that many generations of particles cannot fit in memory."""
        needed = generations * self.layout.bytes_for(self.pf.num_particles)
        fits_in_memory(needed, self.series.y, what, way_out)

    def run(
        self,
        seed: int | None,
        summary: Summary | None = None,
        *,
        compile: bool = False,
        progress: bool | None = False,
        said: set[Any] | None = None,
    ) -> tuple[FilterState, dict[str, Any]]:
        """The last state, and what `summary` reported of each step."""
        pf, layout, state, series = self.pf, self.layout, self.state, self.series
        stream = state._stream if state and seed is None else new_stream(seed, "filter")
        stream = common_stream(stream, pf._group, layout.device)
        total = torch.zeros(layout.batch, dtype=widest_float(layout.device), device=layout.device)
        particles = log_weights = None
        if state is not None:
            start = fitted(state, layout)
            particles, log_weights = start.particles, start.log_weights
            total = total + state.log_likelihood.to(total)
        ledger, record = Ledger(total, pf.num_particles, self.strict), Record(len(series))

        with (
            progress_bar(len(series), progress, type(pf).__name__) as bar,
            settings(layout.dtype, layout.device),
            using(stream, layout.device),
        ):
            if compile and pf._handles_gaps and not pf._methods:
                series.level_gaps()
            loop = Loop(
                pf, self.model, ledger, summary, compile, series.data.start + len(series) - 1
            )
            for rows, carry, reports in loop.run(series, particles, log_weights):
                particles, log_weights = carry.particles, carry.log_weights
                if summary is not None:
                    record.write(rows, reports)
                bar.update(len(rows))
            stream = current_stream(layout.device)
        ledger.close(said)

        assert log_weights is not None
        t, probed = series.data.start + len(series) - 1, (self._key, layout)
        log_weights = _zero_where_dead(log_weights, ledger.total)
        last = FilterState(
            particles,
            log_weights,
            t,
            ledger.total,
            stream,
            name_of(pf),
            probed,
            periods=layout.periods,
        )
        return last, record.tensors

    def _layout(self, data: Data, remark: bool) -> Layout:
        pf, state = self.pf, self.state
        if state is None:
            layout = probe(pf.model, data, pf._methods, thorough=remark)
        elif state._probed and state._probed[0] == self._key and state._probed[1].complete:
            return state._probed[1]
        else:
            check_state(pf, state)
            start = {
                "particles": pf._visible(state.particles),
                "batch": state.log_weights.shape[1:],
            }
            layout = probe(pf.model, data, pf._methods, **start, thorough=remark)
        pf._accept(layout)
        return layout.remark() if remark else layout


def next_step(state: Any) -> int:
    """The index of the observation that follows `state`."""
    if not isinstance(state, FilterState):
        hint = "; pass result.state" if hasattr(state, "state") else ""
        hint = "; load it with FilterState.from_state_dict" if isinstance(state, dict) else hint
        raise TypeError(f"state must be a FilterState, got {type(state).__name__}{hint}")
    return state.t + 1


def check_state(pf: "ParticleFilter", state: FilterState) -> None:
    """Refuse a state that another model or number of particles produced."""
    if state._model != name_of(pf):
        raise ValueError(
            f"this state is from the model {state._model}, but the filter's is {name_of(pf)}"
        )
    if len(state.log_weights) != pf.num_particles:
        raise ValueError(
            f"this state has {len(state.log_weights)} particles, "
            f"but the filter has num_particles={pf.num_particles}"
        )


def name_of(pf: "ParticleFilter") -> str:
    """The name under which a filter's model is known in its states."""
    return type(pf.model).__name__


def _zero_where_dead(log_weights: Tensor, total: Tensor) -> Tensor:
    dead = total == NEG_INF
    if dead.is_cpu and has_values(dead) and not dead.any():
        return log_weights
    return torch.where(dead, NEG_INF, log_weights)
