"""Ordinary live updates in the kernel, with as little as possible in between."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...core.accumulator import COLLAPSED_ESS
from ...core.backend import Task
from ...core.degeneracy import COLLAPSED, MIN_PARTICLES_TO_WARN, next_stuck_check
from ...data.columns import ColumnLabels
from ...data.rounding import LARGE_VALUE, PreviousRow
from ...data.series import Missingness, Observation, Step
from ...model.analysis.rounding import FLOAT32_INTEGER_LIMIT
from ...results.state import FilterState, stream_of
from ...tensors.pytree import State, leaves
from ...tensors.rng_streams import Stream, rng_state_hash, use_stream
from .filter import CpuBackend
from .kernel.launch_args import ESS, INCREMENT, LOST, SUMMARY
from .kernel_config import selection_of
from .launch import prepare
from .particle_buffers import ParticleBuffer
from .records import moments_of
from .step_inputs import EXACT, fill_timed, rows_of

_NUMBERS = (float, int, np.floating, np.integer)
_READABLE = (torch.float32, torch.float64, torch.int64, torch.bool)


class OnlineFastPath:
    """Takes a row of plain numbers, all of them there, in whose step nothing happens to speak of.

    It declines any other, and changes nothing. The usual way then takes that row, with the same
    random numbers, and says whatever there is to say.

    Attributes:
        t: The last step taken.
        stream: The one that its random numbers follow from.
        columns: What the reader remembers.
    """

    def __init__(self, task: Task, native: CpuBackend) -> None:
        signature, size, series = task.model.signature, task.config.size, task.series
        loaded = native.programs[Missingness.NONE]
        self._layout = signature
        self._form = native.form
        self._size = size
        self._timetable = loaded.time_expressions
        self._is_timed = bool(loaded.time_expressions.lines or loaded.time_expressions.inputs)
        self._dtype = np.float64 if native.form.is_f64 else np.float32
        self._is_number = (
            not isinstance(signature.state, dict) and not signature.batch + signature.state.shape
        )

        inputs = series.data.inputs
        self._rows = rows_of(
            Observation(series.y), Step(range(1), inputs), loaded.time_expressions, ()
        )
        self._keys = list(inputs) if isinstance(inputs, dict) else None
        largest = float(np.finfo(self._dtype).max)
        self._slots = [
            (part[0, ...], x.is_floating_point(), largest if x.is_floating_point() else EXACT)
            for part, x in zip(self._rows.parts, [series.y, *leaves(inputs)], strict=True)
        ]

        selection = selection_of(task.config, signature, native.form, size)
        self._generations = ParticleBuffer(signature, native.form, size, 2, selection.candidates)
        kinds = [loaded.with_rows(self._rows)]
        self._launch = prepare(self._generations, selection, kinds, np.zeros(1, np.int64), 0)
        # Each place in the ring has the records of the step that made it.
        self._records = list(np.zeros((2, 1, signature.batch.numel(), self._launch.record_size)))
        self._addresses = [records.ctypes.data for records in self._records]
        self._place = 0

        self.t = -1
        self.stream: Stream = {}
        self._total = np.zeros(signature.batch.numel())
        self.columns: ColumnLabels | None = None
        self._checks_data = False
        self._is_wary = False
        self._key = 0
        self._next_look = 0
        self._least_ess = COLLAPSED_ESS

    def load(self, state: FilterState, said: set[object], was_compared: bool) -> None:
        """Go on from this state, after warnings of these kinds.

        The reader tells by two rows in turn whether float32 can resolve large data. So if the
        state's row is such, and was not compared with the one before, the next is declined too.
        """
        trail = state.columns.trail if state.columns else PreviousRow()
        self.columns = state.columns and replace(state.columns, trail=PreviousRow(told=trail.told))
        self._checks_data = not (self._form.is_f64 or trail.told)
        self._is_wary = self._checks_data and bool(trail.y or trail.inputs) and not was_compared
        self._generations.put(self._place, state.particles, state.log_weights)
        self.stream = stream_of(state)
        with use_stream(self.stream, self._layout.device):
            self._key = rng_state_hash()
        self.t = state.t
        self._total[:] = state.log_likelihood.numpy().reshape(-1)
        self._next_look = next_stuck_check(state.t + 1)
        self._least_ess = (
            0 if COLLAPSED in said or self._size < MIN_PARTICLES_TO_WARN else COLLAPSED_ESS
        )

    def take(self, y: object, inputs: object) -> bool:
        """Take a step if it is an ordinary one. Return whether it was."""
        t = self.t + 1
        if self._is_wary or not self._fill(y, inputs, t):
            return False
        new = 1 - self._place
        records = self._records[new]
        self._launch.advance(t, self._place, self._key, records, self._addresses[new])
        flags = self._form.first_flag
        if len(self._total) == 1:
            record = records[0, 0].tolist()
            gain = record[INCREMENT]
            is_calm = math.isfinite(gain) and record[ESS] >= self._least_ess
            is_calm = is_calm and not (record[LOST] or record[flags])
        else:
            gain = records[0, :, INCREMENT]
            is_calm = np.isfinite(gain).all() and records[0, :, ESS].min() >= self._least_ess
            is_calm = is_calm and not records[0, :, [LOST, flags]].any()
        if t == self._next_look:
            self._next_look = next_stuck_check(t + 1)
            is_calm = is_calm and not self._is_worth_a_look(records)
        if not is_calm:
            records[:] = 0
            return False
        self._total += gain
        self._place = new
        self.t = t
        return True

    def moments(self, which: int) -> State:
        """The mean (0) or the variance (1) after the last `take`. None if they are not known."""
        if not self._form.moments:
            return None
        records = self._records[self._place]
        if self._is_number:
            return torch.from_numpy(np.array(records[0, 0, SUMMARY + which], self._dtype))
        return moments_of(records[0], which, self._form, self._layout)

    def ess(self) -> Tensor:
        """The effective sample size after the last `take`."""
        return self._by_member(self._records[self._place][0, :, ESS].astype(self._dtype))

    def log_likelihood(self) -> Tensor:
        """The total so far."""
        return self._by_member(self._total.copy())

    def latest(self) -> tuple[State, Tensor]:
        """Copies of the particles and their log weights."""
        return self._generations.at(self._place)

    def _by_member(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.reshape(self._layout.batch))

    def _is_worth_a_look(self, records: np.ndarray) -> bool:
        """Whether a part of the state may be stuck, or it or the data be beyond float32."""
        if self._checks_data and abs(self._rows.numbers).max() >= LARGE_VALUE:
            return True
        means = records[0, :, SUMMARY : SUMMARY + self._form.num_moments]
        is_large = not self._form.is_f64 and abs(means).max(initial=0) >= FLOAT32_INTEGER_LIMIT
        return is_large or self._layout.still is not None

    def _fill(self, y: object, inputs: object, t: int) -> bool:
        """Write the row of the program, if it needs no reading."""
        given: tuple[object, ...]
        if self._keys is None:
            given = (y,) if inputs is None else (y, inputs)
        elif type(inputs) is dict and list(inputs) == self._keys:
            given = (y, *inputs.values())
        else:
            return False
        if len(given) != len(self._slots):
            return False
        for x, (view, is_real, largest) in zip(given, self._slots, strict=True):
            if type(x) is Tensor and x.is_cpu and x.dtype in _READABLE:
                x = x.numpy(force=True) if view.ndim or x.dim() else x.item()
            if isinstance(x, _NUMBERS) and not view.ndim:
                if not (-largest < x < largest and (is_real or x == int(x))):
                    return False
                view[...] = self._dtype(x) if is_real else x
            elif type(x) is np.ndarray and x.shape == view.shape and x.dtype.kind in "biuf":
                view[...] = x
                if not (abs(view).max() < largest and (is_real or x.dtype.kind != "f")):
                    return False
                if is_real:
                    view[...] = view.astype(self._dtype)
            else:
                return False
        if self._is_timed:
            try:
                fill_timed(self._rows, 0, self._timetable, t)
            except Unsupported:
                return False
        return True
