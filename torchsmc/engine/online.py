"""A filter that takes observations one at a time, prepared once."""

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
from ..tensors.pytree import State, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.torch_compat import shallow_copy_module
from .run import Position, Run
from .select import warn_eager_fallback

if TYPE_CHECKING:
    from ..backends.cpu.filter import CpuBackend
    from ..backends.cpu.online_fast_path import OnlineFastPath


class _Ready(NamedTuple):
    """What serves all rows of these `shapes`."""

    shapes: str
    run: Run
    task: Task
    backend: Backend
    shortcut: "OnlineFastPath | None"


class OnlineFilter:
    """What `ParticleFilter.online` returns. Its estimates are those after the last `update`.

    Each kind of warning is given once. An update that raises changes nothing. A labelled row is
    read in the order of the first one's labels.
    """

    _has_begun = False
    _ready: _Ready | None = None
    _ahead: "OnlineFastPath | None" = None  # The shortcut, if it took the last step.

    def __init__(self, pf: FilterLike, seed: int | None, state: FilterState | None) -> None:
        FilterConfig.of(pf)  # It refuses what is no filter.
        if state is not None:
            next_step(state)
            check_state(state, pf.model, pf.num_particles)
        self._pf = copy_with(pf, model=_own(pf.model))
        self._state = state
        self._said: set[object] = set()
        self._seed = None if seed is None and state is not None else resolve_seed(seed)

    def update(self, y_t: Array, inputs: Inputs = None) -> None:
        """Absorb an observation. Both arguments are single rows of what `run` takes."""
        shortcut = self._ready and self._ready.shortcut
        if shortcut and shortcut.take(y_t, inputs):
            self._ahead = shortcut
            self._state = None
        else:
            self._read_and_take(y_t, inputs)

    @property
    def t(self) -> int:
        """The index of the last observation absorbed, or -1 if there is none."""
        last = self._ahead or self._state
        return -1 if last is None else last.t

    @property
    def state(self) -> FilterState:
        """A copy that later updates leave alone: to save, to forecast from, or to go on from."""
        if (state := self._state_if_any()) is None:
            raise ValueError("nothing has been observed yet; call update first")
        return state

    @property
    def mean(self) -> State:
        """The filtered mean, `(*batch, *event)`."""
        mean = self._ahead and self._ahead.moments(0)
        return self.state.mean if mean is None else mean

    @property
    def variance(self) -> State:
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
        vars(self).update(saved)
        if first is not None and self._state is not None:
            self._state = replace(self._state, columns=ColumnLabels.of_indexes(*first))
            self._has_begun = True

    def _state_if_any(self) -> FilterState | None:
        if self._state is None and self._ahead and self._ready:
            ahead = self._ahead
            position = Position(*ahead.latest(), ahead.log_likelihood(), ahead.stream)
            self._state = self._ready.run.state_at(ahead.t, position, ahead.columns)
        return self._state

    @torch.no_grad()
    def _read_and_take(self, y_t: Array, inputs: Inputs) -> None:
        before = self._state_if_any()
        columns = before.columns if before else None
        data = Data.read(y_t, inputs, self.t + 1, one_row=True, columns=columns)
        ready, state = self._ready, None
        if ready is not None and ready.shapes == _shapes(data):
            with suppress(Unsupported):  # This row needs another back end.
                state = self._advance(ready, Series(data, ready.run.signature), before)
        if state is None:
            ready, state = self._start(data, before)
        if ready is not None and ready.shortcut is not None:
            ready.shortcut.load(state, self._said, was_compared=bool(before) and not self._ahead)
        self._ready = ready
        self._ahead = None
        self._state = state
        self._seed = None
        self._has_begun = True

    def _start(self, data: Data, before: FilterState | None) -> tuple[_Ready | None, FilterState]:
        """Choose a back end for rows like this one, and take it."""
        run = Run.of(self._pf, data, before, thorough=not self._has_begun, is_online=True)
        if self._has_begun and run.signature.batch != self.log_likelihood.shape:
            raise ValueError(
                f"this update would make a batch of shape {tuple(run.signature.batch)} out of one "
                f"of shape {tuple(self.log_likelihood.shape)}. If that is meant, go on with "
                "pf.online(state=live.state)."
            )
        task = run.task(ess_only)
        choice = run.choose_backend(task, run.signature.complete and run.config.compile, self._said)
        ready = _Ready(_shapes(data), run, task, choice.backend, _shortcut(task, choice.backend))
        state = self._advance(ready, run.series, before)
        if choice.fallback_reason is not None:
            warn_eager_fallback(self._said, choice.fallback_reason)
        return ready if run.signature.complete else None, state

    def _advance(self, ready: _Ready, series: Series, before: FilterState | None) -> FilterState:
        start = ready.run.position(before, self._seed)
        return ready.run.advance(ready.task, ready.backend, series, start, self._said)[0]


def _shortcut(task: Task, backend: Backend) -> "OnlineFastPath | None":
    if (
        isinstance(backend, EagerBackend)
        or Missingness.NONE not in cast("CpuBackend", backend).programs
    ):
        return None
    if task.model.signature.blocks is not None:  # It keeps no account of each block.
        return None
    from ..backends.cpu.online_fast_path import OnlineFastPath

    return OnlineFastPath(task, cast("CpuBackend", backend))


def _shapes(data: Data) -> str:
    given = {"y": data.y, "inputs": data.inputs}
    kinds = tree_map(Tensor.is_floating_point, data.inputs)
    return repr((tree_map(lambda x: (x.shape, x.device), given), kinds))


def _own(model: Module) -> Module:
    """A copy that later changes to the model's attributes leave alone."""
    try:
        return copy.deepcopy(model)
    except (RuntimeError, TypeError, ValueError, AttributeError, pickle.PickleError, copy.Error):
        return shallow_copy_module(
            model
        )  # A tensor with a history, say. This copy shares the tensors.
