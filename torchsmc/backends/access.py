"""What the engine may ask of a back end that it has selected, besides running it."""

from typing import TYPE_CHECKING, cast

from ..core.backend import Backend, Task
from .eager import EagerBackend

if TYPE_CHECKING:  # These modules import Numba.
    from .cpu.backward_sampling import CpuBackwardSampler
    from .cpu.filter import CpuBackend


def kernel_of(backend: Backend) -> "CpuBackend | None":
    """Return the back end of a run with no gradient, if the CPU kernel takes its whole steps."""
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
