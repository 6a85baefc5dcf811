"""The CPU back end for filtering, whose time loop runs in the kernel.

With the summary `history_in_kernel`, the particle buffer holds every generation of the series and
nothing is copied out. `CpuBackend.kernel_history` then returns what a backward pass needs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...compiler.trace.filter_steps import StepKind
from ...data.series import Series
from ..common.filter import KernelBackend
from ..common.history import history_in_kernel
from ..common.programs import LoadedProgram, RunnableProgram
from .launch import Launch, prepare_launch
from .particle_buffers import ParticleBuffer


class KernelHistory(NamedTuple):
    """A whole run, still in the kernel's memory. It is valid until the back end's next `load`.

    Attributes:
        generations: Slot r + 1 holds row r of the series. Slot 0 holds the loaded generation.
        programs: The program for each kind of step. If None is not a key, step 0 ran eagerly.
        schedule: For each row of the series, the index of its program.
        step_inputs: For each program, the numbers that it read at each step.
        launch: The kernel launch that took the steps.
        key: With the step and the batch element, it determined every random number.
    """

    generations: ParticleBuffer
    programs: dict[StepKind, LoadedProgram]
    schedule: np.ndarray
    step_inputs: list[np.ndarray]
    launch: Launch
    key: int


class CpuBackend(KernelBackend[ParticleBuffer]):
    """Runs whole filter steps in the CPU kernel."""

    name = "CPU kernel"
    max_numbers_per_call = 2**22

    def kernel_history(self) -> KernelHistory:
        """Return the run that was just taken. The summary must be `history_in_kernel`."""
        assert self._task.summary is history_in_kernel
        _, schedule, launch, step_inputs = self._scheduled
        assert isinstance(launch, Launch)
        numbers = [x.numbers for x in step_inputs]
        return KernelHistory(self._generations, self.programs, schedule, numbers, launch, self._key)

    def _new_generations(self, depth: int) -> ParticleBuffer:
        signature, size = self._task.model.signature, self._task.config.size
        return ParticleBuffer(
            signature, self.kernel_config, size, depth, self._resampling.candidates
        )

    def _prepare_launch(
        self, programs: Sequence[RunnableProgram], schedule: np.ndarray, series: Series
    ) -> Launch:
        return prepare_launch(self._generations, self._resampling, programs, schedule, series)
