"""Selects the back end. No other module makes that decision."""

from collections.abc import Callable, Hashable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple, TypeVar

import torch

from ..backends.common.signature_cache import KnownSignature
from ..backends.eager import EagerBackend
from ..backends.inductor.runner import InductorCompiler
from ..compiler.errors import (
    BetterInPyTorch,
    CompilationFailed,
    LeftToInductor,
    Unsupported,
    errors_as_unsupported,
)
from ..compiler.trace.cache import LRUCache
from ..core.backend import Backend, Task
from ..errors import CompileWarning
from ..model.locality import check_locality_ahead
from ..tensors.context import is_cuda, is_host
from ..tensors.func_transforms import is_transformed
from ..tensors.torch_compat import has_values
from ..tensors.warn import WarningLog
from .graph_memory import require_graph_memory

T = TypeVar("T")

_LEFT_TO_PYTORCH: LRUCache[str] = LRUCache()
"""Why a kernel declined a workload, so that a later run need not trace it to find out."""


class BackendChoice(NamedTuple):
    """A back end, and the reason if `compile=True` fell back to eager execution.

    Attributes:
        backend: The back end, with no particles loaded yet.
        fallback_reason: Why the steps are eager, or None if there was no fallback. Pass it to
            `warn_eager_fallback` after the steps have run: until then, it may be an error in the
            model. On a CUDA device, it may instead say why Inductor runs, which gives no warning.
    """

    backend: Backend
    fallback_reason: Unsupported | None = None


def select_backend(
    task: Task, compile: bool | str, warned: WarningLog, known: KnownSignature | None
) -> BackendChoice:
    """Return the fastest back end that matches eager execution. Call it under `model_context`.

    | The task | Runs |
    | --- | --- |
    | is not to be compiled, or its tensors hold no values | eagerly |
    | is on a CUDA device, needs no gradient, and fits and pays there | in the CUDA kernel |
    | is otherwise on an accelerator, or asks for `"inductor"` | through Inductor |
    | is online, and needs Inductor or a gradient | eagerly, with a warning |
    | has large matrix products or a network's layers | eagerly, with no warning |
    | has a resampler that the CPU kernel implements | in the kernel, with its gradient |
    | has any other resampler | with its moves in the kernel; eagerly for a gradient |
    | is under a transform of `torch.func` | eagerly, with a warning |
    | cannot be traced or lowered | eagerly, with a warning |

    Args:
        task: The steps to run.
        compile: The filter's `compile` argument.
        warned: The warnings already issued. A fallback that cannot come from an error in the
            model is warned of at once, and added.
        known: As for `Run`.

    Raises:
        ValueError: If autograd's graph of the steps cannot fit in memory.
    """
    choice = _fastest_backend(task, compile, warned, known)
    if isinstance(choice.backend, EagerBackend):
        require_graph_memory(task)
    return choice


def _fastest_backend(
    task: Task, compile: bool | str, warned: WarningLog, known: KnownSignature | None
) -> BackendChoice:
    is_for_inductor = _is_for_inductor(task, compile)
    if is_for_inductor:
        _check_blocks_ahead(task)
    if not compile or not has_values(task.series.y):
        return BackendChoice(EagerBackend(task))
    try:
        if is_transformed():
            raise Unsupported("compiled steps have no derivatives for torch.func or forward mode")
        if not is_for_inductor:
            make_backend = partial(_make_cpu_backend, task, warned, known)
            return BackendChoice(_in_kernel(task, "filtering", make_backend))
        if task.is_online:
            raise Unsupported("live data are compiled only on a CPU, and not by Inductor")
        return _cuda_kernel_or_inductor(task, compile, warned, known)
    except Unsupported as reason:
        if known and task.parametric is None:
            known.note_fallback(task.config.model)
        if not isinstance(reason, CompilationFailed):
            warn_eager_fallback(warned, reason)
        return BackendChoice(EagerBackend(task), reason)


def _is_for_inductor(task: Task, compile: bool | str) -> bool:
    device = task.model.signature.device
    return compile == "inductor" or is_cuda(device) or not is_host(device)


def _needs_gradient(task: Task) -> bool:
    return torch.is_grad_enabled() and task.model.signature.differentiable


def _cuda_kernel_or_inductor(
    task: Task, compile: bool | str, warned: WarningLog, known: KnownSignature | None
) -> BackendChoice:
    declined = None
    if is_cuda(task.model.signature.device) and compile not in ("inductor", "cuda_graphs"):
        is_forced = compile == "cuda_kernel"
        make_backend = partial(_make_cuda_backend, task, known, is_forced)
        try:
            return BackendChoice(_in_kernel(task, "CUDA", make_backend))
        except Unsupported as reason:
            declined = LeftToInductor(f"the CUDA kernel is not used, since {reason}")
        if known and task.parametric is None:
            known.note_fallback(task.config.model)
        if is_forced:
            warned.warn_once(compile, f"compile={compile!r}, but {declined}", CompileWarning)
    backend = EagerBackend(task, _make_inductor_compiler(task, compile, warned))
    return BackendChoice(backend, declined)


def _make_cuda_backend(task: Task, known: KnownSignature | None, is_forced: bool) -> Backend:
    if _needs_gradient(task):
        raise Unsupported("the run needs a pathwise gradient")
    if torch.version.hip or not (find_spec("cuda") and find_spec("cuda.bindings")):
        raise Unsupported("it needs an NVIDIA GPU, and the package cuda-bindings")
    from ..backends.cuda.filter import make_cuda_backend  # Imported late, since it imports Numba.

    return make_cuda_backend(task, known, is_forced)


def _make_cpu_backend(task: Task, warned: WarningLog, known: KnownSignature | None) -> Backend:
    from ..backends.cpu import setup  # Imported late, since it imports Numba.

    if not _needs_gradient(task):
        return setup.make_cpu_backend(task, known)
    if task.is_online:
        raise Unsupported("the run needs a gradient")
    return setup.make_cpu_gradient_backend(task, known, partial(warn_eager_fallback, warned))


def _in_kernel(task: Task, purpose: str, make: Callable[[], T]) -> T:
    """Return `make()`, unless the kernel has already left the same workload to PyTorch.

    Raises:
        Unsupported: If the kernel cannot take the task, or would be slower.
    """
    key = purpose, _workload(task)
    if (reason := _LEFT_TO_PYTORCH.get(key)) is not None:
        raise BetterInPyTorch(reason)
    try:
        with errors_as_unsupported():
            return make()
    except BetterInPyTorch as error:
        _LEFT_TO_PYTORCH.put(key, str(error))
        raise


def _workload(task: Task) -> Hashable:
    """Return a key that is equal for tasks whose steps do the same work on each particle."""
    config, signature = task.config, task.model.signature
    parts = config.recipe.propose, config.recipe.lookahead
    return (
        signature.workload,
        (config.name, config.recipe.methods, config.recipe.draws, signature.blocks is None),
        tuple(getattr(getattr(part, "func", part), "__code__", None) for part in parts),
        (frozenset(task.series.missingness), len(task.series) == 1),
    )


def choose_smoothing_pass(
    task: Task, make_cpu_pass: Callable[[Task], T]
) -> tuple[T | None, Unsupported | None]:
    """Return a smoother's pass in the CPU kernel (None means eager), and any fallback reason.

    The kernel is used if the filter is compiled and on a CPU. The reason is as for `BackendChoice`.
    Call it under `model_context`.
    """
    compile = task.config.compile
    if not compile or _is_for_inductor(task, compile) or not has_values(task.series.y):
        return None, None
    try:
        return _in_kernel(task, "smoothing", partial(make_cpu_pass, task)), None
    except Unsupported as reason:
        return None, reason


def warn_eager_fallback(warned: WarningLog, reason: object) -> None:
    """Issue a `CompileWarning`, unless one was issued, `reason` is None, or eager is better."""
    if reason is not None and not isinstance(reason, BetterInPyTorch):
        message = f"compile=True is running eagerly: {reason}"
        warned.warn_once(CompileWarning, message, CompileWarning)


def _check_blocks_ahead(task: Task) -> None:
    """Check that a block filter's likelihood is local, for a run whose steps read no values."""
    if task.model.signature.blocks is not None:
        x = task.particles if task.particles is None else task.config.model_state(task.particles)
        check_locality_ahead(task.model, task.series, x)


def _make_inductor_compiler(
    task: Task, compile: bool | str, warned: WarningLog
) -> InductorCompiler:
    config, signature, series = task.config, task.model.signature, task.series
    if config.recipe.handles_gaps and not config.recipe.methods and signature.blocks is None:
        series.mask_every_step()
    task.model.masks_draws = True  # A fused draw checks nothing.
    replays = compile == "cuda_graphs" and not is_host(signature.device) and config.memory.replays
    last = series.data.start + len(series) - 1
    on_capture = config.disable_cuda_graphs if replays else None
    if getattr(task.summary, "expectations", None) or config.selector.group is not None:
        task = task._replace(store=None)  # Its step has functions that are new at each call.
    on_failure = partial(warn_eager_fallback, warned)
    return InductorCompiler(on_failure, signature.batch, last, on_capture, task)
