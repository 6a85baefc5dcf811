"""The one place where a back end is chosen."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import torch

from ..backends.cpu.signature_cache import AnalysedSignature, CachedSignature
from ..backends.eager import EagerBackend
from ..backends.inductor.runner import Compiler
from ..compiler.errors import CompilationFailed, NeedsInductor, Unsupported, errors_as_unsupported
from ..core.backend import Backend, Task
from ..errors import CompileWarning
from ..tensors.checks import warn
from ..tensors.context import is_host
from ..tensors.func_transforms import is_transformed
from ..tensors.torch_compat import has_values

T = TypeVar("T")


class Choice(NamedTuple):
    """A back end, and why it is not the native one if `compile=True` asked for that.

    Attributes:
        backend: It stands nowhere yet.
        refusal: Why the steps are eager, or None if nothing was refused. Pass it to
            `warn_eager_fallback` once they have run: until then it may be a fault of the model's.
    """

    backend: Backend
    fallback_reason: Unsupported | None = None


def choose(
    task: Task,
    compile: bool | str,
    said: set[object],
    known: CachedSignature | AnalysedSignature | None,
) -> Choice:
    """The quickest back end that gives what eager would. Call it under the model's `settings`.

    | The task | Runs |
    | --- | --- |
    | is not to be compiled, or its tensors hold no values | eagerly |
    | is on an accelerator, or has large matrix products | through Inductor |
    | is such a one, or needs a gradient, on live data | eagerly, with the reason |
    | has a resampler that the kernel knows | in the kernel, and its gradient too |
    | has any other | with its moves in the kernel; eagerly for a gradient |
    | is under a transform of `torch.func` | eagerly, with the reason |
    | cannot be traced or lowered | eagerly, with the reason |

    Args:
        task: The steps.
        compile: As a filter's.
        said: The kinds of warning that have been given. A refusal that is surely no fault of the
            model's is told at once, and added.
        known: How the layout was found.
    """
    signature = task.model.signature
    if not compile or not has_values(task.series.y):
        return Choice(EagerBackend(task))
    try:
        if is_transformed():
            raise Unsupported("compiled steps have no derivatives for torch.func or forward mode")
        if not is_host(signature.device):
            # Only live data are told this reason. Any other task goes to Inductor, below.
            raise NeedsInductor("live data are compiled only on a CPU")
        with errors_as_unsupported():
            from ..backends.cpu import setup as start  # The first import of Numba.

            if not (torch.is_grad_enabled() and signature.differentiable):
                return Choice(start.make_cpu_backend(task, known))
            if task.is_online:
                raise Unsupported("the run needs a gradient")
            return Choice(
                start.make_cpu_gradient_backend(task, known, partial(warn_eager_fallback, said))
            )
    except Unsupported as refusal:
        if task.parametric is not None:  # The caller goes on without a sweep, and chooses again.
            return Choice(EagerBackend(task), refusal)
        if isinstance(refusal, NeedsInductor) and not task.is_online:
            return Choice(EagerBackend(task, _inductor(task, compile, said)))
        if not isinstance(refusal, CompilationFailed):
            warn_eager_fallback(said, refusal)
        return Choice(EagerBackend(task), refusal)


def choose_smoothing_pass(
    task: Task, start_native: Callable[[Task], T]
) -> tuple[T | None, Unsupported | None]:
    """A smoother's pass in the kernel, or None for the eager one; and a refusal, as `Choice` has.

    It is native if the filter is compiled on a CPU. Call it under the model's `settings`.
    """
    if not (
        task.config.compile and is_host(task.model.signature.device) and has_values(task.series.y)
    ):
        return None, None
    try:
        with errors_as_unsupported():
            return start_native(task), None
    except Unsupported as refusal:
        return None, refusal


def warn_eager_fallback(said: set[object], reason: object) -> None:
    """Give the one `CompileWarning` of those who share `said`."""
    if CompileWarning not in said:
        said.add(CompileWarning)
        warn(f"compile=True is running eagerly: {reason}", CompileWarning)


def _inductor(task: Task, compile: bool | str, said: set[object]) -> Compiler:
    config, signature, series = task.config, task.model.signature, task.series
    if config.recipe.handles_gaps and not config.recipe.methods and signature.blocks is None:
        series.mask_every_step()
    replays = compile == "cuda_graphs" and not is_host(signature.device) and config.memory.replays
    last = series.data.start + len(series) - 1
    on_capture = config.cannot_replay if replays else None
    return Compiler(partial(warn_eager_fallback, said), signature.batch, last, on_capture)
