"""The CUDA back end for filtering: when it applies, and how it is made."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...compiler.errors import BetterInPyTorch, Unsupported
from ...compiler.ir import step_layout
from ...compiler.ir.smc_step import KernelConfig
from ...compiler.trace.filter_steps import StepTracer
from ...core.backend import Task
from ...core.summaries import history_only
from ...data.series import Series
from ..common.filter import KernelBackend, wants_moments
from ..common.history import history_in_kernel
from ..common.kernel_config import make_kernel_config, resampling_settings
from ..common.programs import Programs, RunnableProgram, load_step_program
from ..common.setup import programs_of_steps, trace_and_load
from ..common.signature_cache import KnownSignature
from .driver import kind_of
from .first_use import require_checked
from .launch import MAX_HOISTED, CudaLaunch
from .particle_buffers import DeviceBuffer
from .routines import print_routines

_SCHEMES = (
    step_layout.SYSTEMATIC,
    step_layout.STRATIFIED,
    step_layout.MULTINOMIAL,
    step_layout.INDEPENDENT,
)

# These limits are estimates. None has been measured on a GPU.
_MAX_MOVES_OF_FEW_FILTERS = 2**15  # Beyond this, one block takes longer than Inductor's launches.
_MAX_TERMS = 5000  # A longer step builds slowly, and is mostly products that PyTorch does well.


class CudaBackend(KernelBackend[DeviceBuffer]):
    """Runs whole filter steps in the CUDA kernel."""

    name = "CUDA kernel"
    max_numbers_per_call = 2**26

    def _new_generations(self, depth: int) -> DeviceBuffer:
        task = self._task
        return DeviceBuffer(task.model.signature, self.kernel_config, task.config.size, depth)

    def _prepare_launch(
        self, programs: Sequence[RunnableProgram], schedule: np.ndarray, series: Series
    ) -> CudaLaunch:
        return CudaLaunch(self._generations, self._resampling, programs, schedule, series)


def make_cuda_backend(task: Task, known: KnownSignature | None, is_forced: bool) -> CudaBackend:
    """Return the back end for a task with no gradient. With `is_forced`, it need not pay.

    Raises:
        Unsupported: If the kernel cannot take the task or would be slower, or the device has failed
            its first-use check.
    """
    config, signature = task.config, task.model.signature
    kernel_config = make_kernel_config(config, signature, wants_moments(task), config.qmc)
    if kernel_config.scheme not in _SCHEMES or kernel_config.unit_blocks:
        raise Unsupported("it does not have this filter's way of resampling")
    if not is_forced:
        _require_busy_device(task, kernel_config)
    if task.summary is history_in_kernel:  # On a device, PyTorch makes the backward pass.
        task = task._replace(summary=history_only)

    def load(task: Task) -> Programs:
        tracer = StepTracer(task.config, signature, task.parametric)
        load_step = partial(
            load_step_program, kernel_config=kernel_config, translate=print_routines
        )
        return trace_and_load(task, tracer, load_step, known)[1]

    programs = programs_of_steps(task, (CudaBackend, kernel_config), load)
    if not programs:
        raise Unsupported("the series has only step 0, which cannot be traced")
    for loaded in programs.values():
        routines = loaded.program.code
        if routines.num_hoisted > MAX_HOISTED:
            raise BetterInPyTorch("the model's numbers do not fit in a block's shared memory")
        if routines.num_terms > _MAX_TERMS and not is_forced:
            raise Unsupported(f"the step is long: {routines.num_terms:,} operations a particle")
    require_checked(signature.device)
    return CudaBackend(task, kernel_config, programs)


def _require_busy_device(task: Task, kernel_config: KernelConfig) -> None:
    """Raise if a few large filters would leave most of the multiprocessors idle."""
    config, signature = task.config, task.model.signature
    candidates = resampling_settings(config, signature, kernel_config, config.size).candidates
    moves, filters = config.size * candidates, signature.batch.numel()
    multiprocessors = kind_of(signature.device).multiprocessors
    if moves > _MAX_MOVES_OF_FEW_FILTERS and 2 * filters < multiprocessors:
        raise Unsupported(
            f"each filter draws {moves:,} particles a step, and a batch of {filters} would use "
            f"only {filters} of the device's {multiprocessors} multiprocessors"
        )
