"""Measures the memory that autograd will keep for an eager run, before the run is made."""

import torch
from torch import Tensor

from ..backends.eager import EagerBackend
from ..core.accumulator import LikelihoodAccumulator
from ..core.backend import Task
from ..core.time_loop import run_in_chunks
from ..data.series import Series
from ..errors import DegeneracyWarning
from ..model.adapter import BoundModel
from ..tensors.checks import check_memory
from ..tensors.context import model_context
from ..tensors.func_transforms import is_transformed
from ..tensors.rng_streams import new_stream
from ..tensors.torch_compat import has_values
from ..tensors.warn import capture_warnings

_TRIAL_STEPS = 3
_MIN_STEPS = 10  # A shorter run costs little more than the trials.
_MIN_PARTICLE_STEPS = 2**20  # A smaller run fits in memory, unless its networks are very large.


def require_graph_memory(task: Task, fraction: float = 1.0) -> None:
    """Raise now if this fraction of the graph of an eager run cannot fit in memory."""
    advice = (
        "Use fewer particles or a smaller batch, or take the gradient in windows of steps, with "
        "run(differentiable=True, state=...). If no gradient is wanted, use torch.no_grad()."
    )
    check_memory(int(fraction * graph_bytes(task)), task.series.y, "this gradient", advice)


def graph_bytes(task: Task) -> int:
    """Return about how many bytes the graph of an eager run takes, or 0 for a small run.

    Two short trials differ by what one step saves, without the parameters that all steps share.
    """
    signature, steps = task.model.signature, len(task.series)
    if not (torch.is_grad_enabled() and signature.differentiable) or steps < _MIN_STEPS:
        return 0
    if steps * task.config.size * signature.batch.numel() < _MIN_PARTICLE_STEPS:
        return 0
    if is_transformed() or not has_values(task.series.y):
        return 0
    return steps * (_saved_bytes(task, _TRIAL_STEPS) - _saved_bytes(task, _TRIAL_STEPS - 1))


def _saved_bytes(task: Task, steps: int) -> int:
    """Return the size of the distinct storages that autograd saves in the first steps."""
    signature = task.model.signature
    series = Series(task.series.data.rows(0, steps), signature)
    task = task._replace(model=BoundModel(task.model.model, signature), series=series)
    storages = {}

    def record(saved: Tensor) -> Tensor:
        if saved.layout is torch.strided:
            storages[saved.untyped_storage().data_ptr()] = saved.untyped_storage()
        return saved.detach()

    with (
        model_context(signature.dtype, signature.device, new_stream(0, "probe")),
        capture_warnings(UserWarning, DegeneracyWarning),
        torch.autograd.graph.saved_tensors_hooks(record, lambda saved: saved),
    ):
        backend = EagerBackend(task)
        backend.load(task.particles, None)
        total = LikelihoodAccumulator(torch.zeros(signature.batch), task.config.size, strict=False)
        list(run_in_chunks(backend, task, series, total))
    return sum(storage.nbytes() for storage in storages.values())
