"""`OnlineFilter`: a filter that is prepared once, and then takes one observation at a time."""

import copy
import pickle
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn import Module

from ..compiler.errors import Unsupported
from ..core.config import FilterConfig, FilterLike, copy_with
from ..data.columns import ColumnLabels
from ..data.new_rows import timed_row
from ..data.series import Data, Series
from ..data.time_series import TimeSeries
from ..results.state import FilterState, check_state, next_step
from ..tensors.arrays import Array, Inputs
from ..tensors.pytree import UserState, tree_map
from ..tensors.rng_streams import resolve_seed
from ..tensors.torch_compat import shallow_copy_module
from ..tensors.warn import WarningLog
from .prepared import PreparedRun
from .run import Position, Run

if TYPE_CHECKING:
    from ..backends.cpu.online_fast_path import OnlineFastPath


class OnlineFilter:
    """A filter that takes one observation at a time. `ParticleFilter.online` returns it.

    Its estimates are those after the last `update`. Each kind of warning is given once. An update
    that raises changes nothing. The values of a labelled row are read in the order of the first
    row's labels.
    """

    _has_begun = False
    _has_times = False
    _timing: Mapping[str, Any] = {}  # The options of `TimeSeries`, for the first update.
    _prepared: PreparedRun | None = None
    _shapes = ""  # Those of the rows that `_prepared` serves.
    _ahead: "OnlineFastPath | None" = None  # The fast path, if it took the last step.

    def __init__(
        self, pf: FilterLike, seed: int | None, state: FilterState | None, **timing: Any
    ) -> None:
        FilterConfig.of(pf)  # Raises if `pf` is not a filter.
        if state is not None:
            next_step(state)
            check_state(state, pf.model, pf.num_particles)
        self._pf = copy_with(pf, model=_copy_model(pf.model))
        self._state = state
        self._timing = {name: value for name, value in timing.items() if value is not None}
        self._warned = WarningLog()
        self._seed = None if seed is None and state is not None else resolve_seed(seed)

    def update(self, y_t: Array, inputs: Inputs = None, *, time: Any = None) -> None:
        """Assimilate an observation. `y_t` and `inputs` are single rows of what `run` takes.

        `time` is its time: one, or one for each unit. It may be that of the last update.
        """
        if self._prepared and self._prepared.programs.has_changed_tensor():
            self._state = self._state_if_any()
            self._prepared = self._ahead = None
        fast_path = self._prepared and self._prepared.fast_path
        if fast_path and time is None and not self._has_times and fast_path.take(y_t, inputs):
            self._ahead = fast_path
            self._state = None
        else:
            self._general_update(y_t, inputs, time)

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
        return vars(self) | {"_state": self._state_if_any(), "_prepared": None, "_ahead": None}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        first = saved.pop("_first", None)  # Release 0.2.0 kept the first row's labels here.
        saved.pop("_ready", None)  # Releases up to 0.3.0 had this, as None.
        warned = saved.pop("_said", ())  # Releases up to 0.3.0 had this plain set.
        vars(self).update({"_warned": WarningLog(warned)} | saved)
        if first is not None and self._state is not None:
            self._state = replace(self._state, columns=ColumnLabels.of_indexes(*first))
            self._has_begun = True

    def _state_if_any(self) -> FilterState | None:
        """Return the current state, reading it from the fast path if that took the last step."""
        if self._state is None and self._ahead and self._prepared:
            ahead = self._ahead
            position = Position(*ahead.latest(), ahead.log_likelihood(), ahead.stream)
            self._state = self._prepared.run.state_at(ahead.t, position, ahead.columns)
        return self._state

    @torch.no_grad()
    def _general_update(self, y_t: Array, inputs: Inputs, time: Any) -> None:
        """Assimilate a row that the fast path cannot take."""
        before = self._state_if_any()
        data = read_row(y_t, inputs, time, before, **self._timing)
        data = data.after(before.previous_y if before else None)
        prepared, shapes, state = self._prepared, _describe_shapes(data), None
        if prepared is not None and shapes == self._shapes:
            with suppress(Unsupported):  # This row needs another back end.
                series = Series(data, prepared.run.signature)
                state = prepared.advance(series, before, self._seed, self._warned)
        if prepared is None or state is None:
            prepared = self._prepare(data, before)
            state = prepared.advance(prepared.run.series, before, self._seed, self._warned)
        if (fast_path := prepared.fast_path) is not None:
            fast_path.load(state, self._warned, was_compared=bool(before) and not self._ahead)
        self._prepared = prepared if prepared.run.signature.complete else None
        self._shapes = shapes
        self._ahead = None
        self._state = state
        self._seed = None
        self._has_begun = True
        self._has_times = bool(data.columns and data.columns.end)
        self._timing = {}

    def _prepare(self, data: Data, before: FilterState | None) -> PreparedRun:
        """Prepare a run for rows like this one."""
        run = Run.of(self._pf, data, before, thorough=not self._has_begun, is_online=True)
        if self._has_begun and run.signature.batch != self.log_likelihood.shape:
            raise ValueError(
                f"this update would make a batch of shape {tuple(run.signature.batch)} out of one "
                f"of shape {tuple(self.log_likelihood.shape)}. If that is meant, go on with "
                "pf.online(state=live.state)."
            )
        if not run.signature.complete:  # The next row is analysed again.
            run = replace(run, config=replace(run.config, compile=False))
        return PreparedRun(run, None, {}, check=None)


def read_row(
    y: Array, inputs: Inputs, time: Any, before: FilterState | None, **timing: Any
) -> Data:
    """Read the observation that follows the state `before`. `timing` is as for `TimeSeries`."""
    start, columns = (0, None) if before is None else (before.t + 1, before.columns)
    if isinstance(y, TimeSeries):
        if len(y) != 1 or time is not None or timing:
            raise ValueError("a TimeSeries here must have one row, and holds its own times")
    elif time is not None or timing:
        y, inputs = timed_row(y, inputs, time, columns.end if columns else None, **timing), None
    return Data.read(y, inputs, start, one_row=True, columns=columns)


def _describe_shapes(data: Data) -> str:
    """Return a string that is equal for two rows if one prepared run serves both."""
    given = {"y": data.y, "inputs": data.inputs}
    kinds = tree_map(Tensor.is_floating_point, data.inputs)
    return repr((tree_map(lambda x: (x.shape, x.device), given), kinds, data.kind_of_times))


def _copy_model(model: Module) -> Module:
    """Return a copy of the model that later changes to its attributes do not affect."""
    try:
        return copy.deepcopy(model)
    except (RuntimeError, TypeError, ValueError, AttributeError, pickle.PickleError, copy.Error):
        # A non-leaf tensor, for example, cannot be deep-copied. This copy shares the tensors.
        return shallow_copy_module(model)
