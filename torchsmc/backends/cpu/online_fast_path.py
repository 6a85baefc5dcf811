"""The fast path of `OnlineFilter.update`, which calls the CPU kernel with little overhead."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir.step_layout import ESS, INCREMENT, LOST, SUMMARY
from ...core.accumulator import COLLAPSED_ESS
from ...core.backend import Task
from ...core.degeneracy import COLLAPSED, MIN_PARTICLES_TO_WARN, next_stuck_check
from ...core.gaps import UNUSED_PROPOSAL, unused_at_gaps
from ...data.columns import ColumnLabels
from ...data.rounding import LARGE_VALUE, PreviousRow
from ...data.series import Missingness
from ...model.analysis.rounding import FLOAT32_INTEGER_LIMIT
from ...results.state import FilterState, stream_of
from ...tensors.pytree import State
from ...tensors.rng_streams import Stream, rng_state_hash, use_stream
from ...tensors.warn import WarningLog
from ..common.kernel_config import resampling_settings
from ..common.programs import RunnableProgram
from ..common.records import read_moments
from .filter import CpuBackend
from .launch import prepare_launch
from .online_rows import RowReader, RowWriter
from .particle_buffers import ParticleBuffer


class OnlineFastPath:
    """Takes one filter step for a row of plain numbers, any of which may be missing.

    It declines any other row, and any step that might warn or raise, without changing its state.
    The general path then takes that row with the same random numbers, and gives the warnings.

    Attributes:
        t: The last step taken.
        stream: The random stream that determines the steps' random numbers.
        columns: The column labels of the data so far.
    """

    def __init__(self, task: Task, backend: CpuBackend) -> None:
        signature, size, series = task.model.signature, task.config.size, task.series
        self._signature = signature
        self._kernel_config = backend.kernel_config
        self._size = size
        self._dtype = np.float64 if backend.kernel_config.is_f64 else np.float32
        self._is_scalar = (
            not isinstance(signature.state, dict) and not signature.batch + signature.state.shape
        )

        self._reader = RowReader(series, signature)
        self._writers: dict[Missingness | None, tuple[int, RowWriter]] = {}
        programs: list[RunnableProgram] = []
        for kind, loaded in backend.programs.items():
            if kind is not None:
                writer = RowWriter(series, kind, loaded.time_expressions)
                self._writers[kind] = len(programs), writer
                programs.append(loaded.with_step_inputs(writer.step_inputs))
        self._schedule = np.zeros(1, np.int64)
        self._skips_proposal = bool(unused_at_gaps(task.config.recipe))

        resampling = resampling_settings(task.config, signature, backend.kernel_config, size)
        self._generations = ParticleBuffer(
            signature, backend.kernel_config, size, 2, resampling.candidates
        )
        self._launch = prepare_launch(self._generations, resampling, programs, self._schedule)
        # Each slot of the ring has the records of the step that made it.
        self._records = list(np.zeros((2, 1, signature.batch.numel(), self._launch.record_size)))
        self._addresses = [records.ctypes.data for records in self._records]
        self._slot = 0

        self.t = -1
        self.stream: Stream = {}
        self._total = np.zeros(signature.batch.numel())
        self.columns: ColumnLabels | None = None
        self._checks_data = False
        self._declines_next = False
        self._declines_gaps = False
        self._key = 0
        self._next_check = 0
        self._min_ess = COLLAPSED_ESS

    def load(self, state: FilterState, warned: WarningLog, was_compared: bool) -> None:
        """Continue from `state`. `warned` holds the kinds of warning that were already given.

        Whether float32 can resolve large data is judged by comparing two consecutive rows. So if
        the state's row is large and was not compared with the one before, the next row is declined.
        """
        previous = state.columns.trail if state.columns else PreviousRow()
        self.columns = state.columns and replace(
            state.columns, trail=PreviousRow(told=previous.told)
        )
        self._checks_data = not (self._kernel_config.is_f64 or previous.told)
        self._declines_next = (
            self._checks_data and bool(previous.y or previous.inputs) and not was_compared
        )
        # Until it has warned, the general path counts the rows at which a proposal goes unused.
        self._declines_gaps = self._skips_proposal and UNUSED_PROPOSAL not in warned
        self._generations.put(self._slot, state.particles, state.log_weights)
        self.stream = stream_of(state)
        with use_stream(self.stream, self._signature.device):
            self._key = rng_state_hash()
        self.t = state.t
        self._total[:] = state.log_likelihood.numpy().reshape(-1)
        self._next_check = next_stuck_check(state.t + 1)
        self._min_ess = (
            0 if COLLAPSED in warned or self._size < MIN_PARTICLES_TO_WARN else COLLAPSED_ESS
        )

    def take(self, y: object, inputs: object) -> bool:
        """Try to take a step, and return whether it was taken."""
        t = self.t + 1
        kind = self._reader.read(y)
        has_gaps = kind is not Missingness.NONE
        program, writer = self._writers.get(kind, (0, None))
        if writer is None or self._declines_next or (has_gaps and self._declines_gaps):
            return False
        if not writer.write(self._reader, inputs, t):
            return False
        self._schedule[0] = program
        new = 1 - self._slot
        records = self._records[new]
        self._launch.advance(t, self._slot, self._key, records, self._addresses[new])
        flags = self._kernel_config.first_flag
        if len(self._total) == 1:
            record = records[0, 0].tolist()
            increment = record[INCREMENT]
            is_ordinary = math.isfinite(increment) and record[ESS] >= self._min_ess
            is_ordinary = is_ordinary and not (record[LOST] or record[flags])
        else:
            increment = records[0, :, INCREMENT]
            is_ordinary = np.isfinite(increment).all() and records[0, :, ESS].min() >= self._min_ess
            is_ordinary = is_ordinary and not records[0, :, [LOST, flags]].any()
        if t == self._next_check:
            self._next_check = next_stuck_check(t + 1)
            is_ordinary = is_ordinary and not self._needs_diagnostics(records, writer)
        if not is_ordinary:
            records[:] = 0
            return False
        if has_gaps and not self._signature.has_factors:  # The increment may be rounding error.
            increment = np.where(self._reader.unobserved(self._signature.batch), 0.0, increment)
        self._total += increment
        self._slot = new
        self.t = t
        return True

    def moments(self, which: int) -> State | None:
        """Return the last step's mean (`which` is 0) or variance (1), or None if not computed."""
        if not self._kernel_config.moments:
            return None
        records = self._records[self._slot]
        if self._is_scalar:
            return torch.from_numpy(np.array(records[0, 0, SUMMARY + which], self._dtype))
        return read_moments(records[0], which, self._kernel_config, self._signature)

    def ess(self) -> Tensor:
        """Return the effective sample size of the last step."""
        return self._as_batch(self._records[self._slot][0, :, ESS].astype(self._dtype))

    def log_likelihood(self) -> Tensor:
        """Return the log-likelihood of all the steps so far."""
        return self._as_batch(self._total.copy())

    def latest(self) -> tuple[State, Tensor]:
        """Return copies of the particles and their log weights."""
        return self._generations.at(self._slot)

    def _as_batch(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(values.reshape(self._signature.batch))

    def _needs_diagnostics(self, records: np.ndarray, writer: RowWriter) -> bool:
        """Return whether the general path should run its periodic checks on this step.

        It should if a part of the state has no noise and may have collapsed, or if the state or the
        data may be too large for float32.
        """
        if self._checks_data and (abs(writer.step_inputs.numbers) >= LARGE_VALUE).any():
            return True
        means = records[0, :, SUMMARY : SUMMARY + self._kernel_config.num_moments]
        is_large = (
            not self._kernel_config.is_f64 and abs(means).max(initial=0) >= FLOAT32_INTEGER_LIMIT
        )
        return is_large or self._signature.still is not None
