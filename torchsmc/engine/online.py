"""`OnlineFilter`: a filter that is prepared once, and then takes one observation at a time."""

import copy
import pickle
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.nn import Module

from ..backends.eager import EagerBackend
from ..compiler.errors import Unsupported
from ..core.backend import Backend, Task
from ..core.config import FilterConfig, FilterLike, copy_with
from ..core.summaries import ess_only
from ..data.columns import ColumnLabels
from ..data.series import Data, Missingness, Series
from ..results.state import FilterState, check_state, next_step
from ..tensors.arrays import Array, Inputs
from ..tensors.pytree import UserState, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.snapshot import Snapshot
from ..tensors.torch_compat import shallow_copy_module
from ..tensors.warn import WarningLog
from .run import Position, Run
from .select import warn_eager_fallback

if TYPE_CHECKING:
    from ..backends.cpu.filter import CpuBackend
    from ..backends.cpu.online_fast_path import OnlineFastPath
    from ..backends.cpu.propagate import CpuMover


class _PreparedUpdate(NamedTuple):
    """A run and its back end, which serve every row with these `shapes`.

    A compiled step holds copies of the tensors that the model reads, so it serves only until one of
    the `captured` tensors changes.
    """

    shapes: str
    run: Run
    task: Task
    backend: Backend
    fast_path: "OnlineFastPath | None"
    captured: Snapshot


class OnlineFilter:
    """A filter that takes one observation at a time. `ParticleFilter.online` returns it.

    Its estimates are those after the last `update`. Each kind of warning is given once. An update
    that raises changes nothing. The values of a labelled row are read in the order of the first
    row's labels.
    """

    _has_begun = False
    _ready: _PreparedUpdate | None = None
    _ahead: "OnlineFastPath | None" = None  # The fast path, if it took the last step.

    def __init__(self, pf: FilterLike, seed: int | None, state: FilterState | None) -> None:
        FilterConfig.of(pf)  # Raises if `pf` is not a filter.
        if state is not None:
            next_step(state)
            check_state(state, pf.model, pf.num_particles)
        self._pf = copy_with(pf, model=_copy_model(pf.model))
        self._state = state
        self._warned = WarningLog()
        self._seed = None if seed is None and state is not None else resolve_seed(seed)

    def update(self, y_t: Array, inputs: Inputs = None) -> None:
        """Assimilate an observation. Both arguments are single rows of what `run` takes."""
        if self._ready and self._ready.captured.has_changed():
            self._state = self._state_if_any()
            self._ready = self._ahead = None
        fast_path = self._ready and self._ready.fast_path
        if fast_path and fast_path.take(y_t, inputs):
            self._ahead = fast_path
            self._state = None
        else:
            self._general_update(y_t, inputs)

    @property
    def t(self) -> int:
        """The index of the last observation, or -1 if there has been none."""
        last = self._ahead or self._state
        return -1 if last is None else last.t

    @property
    def state(self) -> FilterState:
        """The current state, to save, forecast from or resume. Later updates do not change it."""
        if (state := self._state_if_any()) is None:
            raise ValueError("nothing has been observed yet; call update first")
        return state

    @property
    def mean(self) -> UserState:
        """The filtered mean, `(*batch, *event)`."""
        mean = self._ahead and self._ahead.moments(0)
        return self.state.mean if mean is None else mean

    @property
    def variance(self) -> UserState:
        """The filtered variance of each coordinate, `(*batch, *event)`."""
        variance = self._ahead and self._ahead.moments(1)
        return self.state.variance if variance is None else variance

    @property
    def ess(self) -> Tensor:
        """The effective sample size, of shape `batch`."""
        return self._ahead.ess() if self._ahead else self.state.ess

    @property
    def log_likelihood(self) -> Tensor:
        """The estimate of log p(y_0, ..., y_t), of shape `batch`."""
        return self._ahead.log_likelihood() if self._ahead else self.state.log_likelihood

    def __repr__(self) -> str:
        return f"OnlineFilter({self._pf!r}, t={self.t})"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_state": self._state_if_any(), "_ready": None, "_ahead": None}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        first = saved.pop("_first", None)  # Release 0.2.0 kept the first row's labels here.
        warned = saved.pop("_said", ())  # Releases up to 0.3.0 had this plain set.
        vars(self).update({"_warned": WarningLog(warned)} | saved)
        if first is not None and self._state is not None:
            self._state = replace(self._state, columns=ColumnLabels.of_indexes(*first))
            self._has_begun = True

    def _state_if_any(self) -> FilterState | None:
        """Return the current state, reading it from the fast path if that took the last step."""
        if self._state is None and self._ahead and self._ready:
            ahead = self._ahead
            position = Position(*ahead.latest(), ahead.log_likelihood(), ahead.stream)
            self._state = self._ready.run.state_at(ahead.t, position, ahead.columns)
        return self._state

    @torch.no_grad()
    def _general_update(self, y_t: Array, inputs: Inputs) -> None:
        """Assimilate a row that the fast path cannot take."""
        before = self._state_if_any()
        columns = before.columns if before else None
        data = Data.read(y_t, inputs, self.t + 1, one_row=True, columns=columns)
        ready, state = self._ready, None
        if ready is not None and ready.shapes == _describe_shapes(data):
            with suppress(Unsupported):  # This row needs another back end.
                state = self._advance(ready, Series(data, ready.run.signature), before)
        if state is None:
            ready, state = self._prepare_and_advance(data, before)
        if ready is not None and ready.fast_path is not None:
            ready.fast_path.load(state, self._warned, was_compared=bool(before) and not self._ahead)
        self._ready = ready
        self._ahead = None
        self._state = state
        self._seed = None
        self._has_begun = True

    def _prepare_and_advance(
        self, data: Data, before: FilterState | None
    ) -> tuple[_PreparedUpdate | None, FilterState]:
        """Prepare a run and a back end for rows like this one, and assimilate the row."""
        run = Run.of(self._pf, data, before, thorough=not self._has_begun, is_online=True)
        if self._has_begun and run.signature.batch != self.log_likelihood.shape:
            raise ValueError(
                f"this update would make a batch of shape {tuple(run.signature.batch)} out of one "
                f"of shape {tuple(self.log_likelihood.shape)}. If that is meant, go on with "
                "pf.online(state=live.state)."
            )
        task = run.task(ess_only)
        choice = run.choose_backend(
            task, run.signature.complete and run.config.compile, self._warned
        )
        backend = choice.backend
        fast_path, captured = _make_fast_path(task, backend), _snapshot_captured(backend)
        ready = _PreparedUpdate(_describe_shapes(data), run, task, backend, fast_path, captured)
        state = self._advance(ready, run.series, before)
        if choice.fallback_reason is not None:
            warn_eager_fallback(self._warned, choice.fallback_reason)
        return ready if run.signature.complete else None, state

    def _advance(
        self, ready: _PreparedUpdate, series: Series, before: FilterState | None
    ) -> FilterState:
        start = ready.run.position(before, self._seed)
        return ready.run.advance(ready.task, ready.backend, series, start, self._warned)[0]


def _make_fast_path(task: Task, backend: Backend) -> "OnlineFastPath | None":
    """Return the CPU back end's fast path for fully observed rows, if it applies."""
    if isinstance(backend, EagerBackend):
        return None
    cpu_backend = cast("CpuBackend", backend)
    if Missingness.NONE not in cpu_backend.programs:
        return None
    if task.model.signature.blocks is not None:  # The fast path keeps no totals by block.
        return None
    from ..backends.cpu.online_fast_path import OnlineFastPath

    return OnlineFastPath(task, cpu_backend)


def _snapshot_captured(backend: Backend) -> Snapshot:
    """Return a snapshot of the tensors whose values the back end's compiled steps hold."""
    compiled = backend.mover if isinstance(backend, EagerBackend) else backend
    programs = cast("CpuBackend | CpuMover", compiled).programs if compiled else {}
    return Snapshot(x for program in programs.values() for x in program.captured)


def _describe_shapes(data: Data) -> str:
    """Return a string that is equal for two rows if one prepared run serves both."""
    given = {"y": data.y, "inputs": data.inputs}
    kinds = tree_map(Tensor.is_floating_point, data.inputs)
    return repr((tree_map(lambda x: (x.shape, x.device), given), kinds))


def _copy_model(model: Module) -> Module:
    """Return a copy of the model that later changes to its attributes do not affect."""
    try:
        return copy.deepcopy(model)
    except (RuntimeError, TypeError, ValueError, AttributeError, pickle.PickleError, copy.Error):
        # A non-leaf tensor, for example, cannot be deep-copied. This copy shares the tensors.
        return shallow_copy_module(model)
