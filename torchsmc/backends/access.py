"""What the engine may ask of a back end that it has selected, besides running it."""

from typing import TYPE_CHECKING, cast

from ..core.backend import Backend, Task
from ..data.series import Missingness
from .eager import EagerBackend

if TYPE_CHECKING:  # These modules import Numba.
    from .cpu.backward_sampling import CpuBackwardSampler
    from .cpu.filter import CpuBackend
    from .cpu.online_fast_path import OnlineFastPath


def kernel_of(backend: Backend) -> "CpuBackend | None":
    """Return the back end of a run with no gradient, if a kernel takes its whole steps."""
    return None if isinstance(backend, EagerBackend) else cast("CpuBackend", backend)


def has_mover(backend: Backend) -> bool:
    """Return whether PyTorch resamples, and the CPU kernel moves the particles."""
    return isinstance(backend, EagerBackend) and backend.mover is not None


def make_cpu_backward_sampler(
    method: str, task: Task, is_validated: bool = False
) -> "CpuBackwardSampler":
    """Build the CPU backward sampler for `choose_smoothing_pass`. This imports Numba.

    `is_validated` says that the filter's own trace has just validated the transition.
    """
    from .cpu.backward_sampling import CpuBackwardSampler

    return CpuBackwardSampler(task, method, is_validated)


def make_online_fast_path(task: Task, backend: Backend) -> "OnlineFastPath | None":
    """Return the CPU kernel's fast path for online rows, if it applies."""
    kernel = kernel_of(backend)
    if kernel is None or Missingness.NONE not in kernel.programs:
        return None
    if task.model.signature.blocks is not None:  # The fast path keeps no totals by block.
        return None
    if task.series.given.spacing is not None or task.series.reads_previous_y:
        return None
    from .cpu.online_fast_path import OnlineFastPath

    return OnlineFastPath(task, kernel)
