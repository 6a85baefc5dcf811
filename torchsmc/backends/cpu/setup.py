"""Creates a CPU back end for a task: traces its steps, lowers them and loads the programs."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.gc import gc_paused
from ...compiler.ir.step_layout import MOVE_ONLY
from ...compiler.trace.filter_steps import StepKind, StepTrace, StepTracer, StepTraces
from ...compiler.waits import announced
from ...core.backend import Backend, Task
from ..eager import EagerBackend
from .filter import CpuBackend, wants_moments
from .gradient.backend import CpuGradientBackend
from .gradient.vjp import load_pullback
from .kernel_config import make_kernel_config
from .programs import LoadedProgram, load_step_program
from .propagate import CpuMover
from .signature_cache import AnalysedSignature, CachedSignature


def make_cpu_backend(task: Task, known: CachedSignature | AnalysedSignature | None) -> Backend:
    """Return a back end that runs whole steps in the kernel, if the kernel has the resampler.

    For any other resampler, return an eager back end that runs only the moves in the kernel.

    Raises:
        Unsupported: If a step that the task needs cannot be traced, validated or lowered.
    """
    config, signature = task.config, task.model.signature
    rqmc = task.parametric is not None and task.parametric.rqmc
    kernel_config = make_kernel_config(config, signature, wants_moments(task), rqmc)
    if kernel_config.scheme != MOVE_ONLY:
        tracer = StepTracer(config, signature, task.parametric)
        _, programs = _trace_and_load(
            task, tracer, partial(load_step_program, kernel_config=kernel_config), known
        )
        return CpuBackend(task, kernel_config, programs)
    if task.parametric is not None:
        raise Unsupported("the resampler is not one of the kernel's")
    kernel_config = kernel_config._replace(moments=False)
    tracer = StepTracer(config, signature, with_lookahead=False)
    _, programs = _trace_and_load(
        task, tracer, partial(load_step_program, kernel_config=kernel_config), None
    )
    programs.pop(None, None)
    return EagerBackend(task, mover=CpuMover(task, kernel_config, programs))


def make_cpu_gradient_backend(
    task: Task,
    known: CachedSignature | AnalysedSignature | None,
    warn_fallback: Callable[[str], None],
) -> Backend:
    """Return a back end that runs both the filter and its backward pass in the kernel.

    `warn_fallback` is called with the reason if a derivative later has to be computed eagerly.

    Raises:
        Unsupported: If the kernel cannot differentiate this filter.
    """
    kernel_config = make_kernel_config(task.config, task.model.signature)
    if kernel_config.scheme == MOVE_ONLY:
        raise Unsupported("the run needs a gradient, and the resampler is not one of the kernel's")
    if kernel_config.unit_blocks:
        raise Unsupported("the run needs a gradient, and resamples in blocks")
    tracer = StepTracer(task.config, task.model.signature, differentiable=True)
    traces, pullbacks = _trace_and_load(
        task, tracer, partial(load_pullback, kernel_config=kernel_config), known
    )
    if not pullbacks:  # There is only step 0.
        return EagerBackend(task)
    return CpuGradientBackend(task, kernel_config, traces, list(pullbacks.values()), warn_fallback)


@gc_paused()
def _trace_and_load(
    task: Task,
    tracer: StepTracer,
    load: Callable[[StepTrace], LoadedProgram],
    known: CachedSignature | AnalysedSignature | None,
) -> tuple[StepTraces, dict[StepKind, LoadedProgram]]:
    """Return the trace and the program of each kind of step, reusing any cached traces.

    Each trace is lowered before it is validated, since lowering rejects too long a step quickly.
    """
    if isinstance(known, CachedSignature) and tracer.differentiable and not known.differentiable:
        # Traces made with autograd on can serve a run without it, but not the reverse.
        known = known.analysed
    is_cached = isinstance(known, CachedSignature)
    programs = {}
    with nullcontext() if is_cached else announced("compiling this model's step for the CPU"):
        if isinstance(known, CachedSignature):
            traces = known.traces
        else:
            traces = tracer.traces(task.series, task.particles, task.is_online)
        for kind, trace in traces.items():
            ignored = () if trace.is_needed else (Unsupported,)
            with suppress(*ignored), errors_as_unsupported():
                program = load(trace)
                if not is_cached:
                    tracer.validate(trace)
                programs[kind] = program
    if isinstance(known, AnalysedSignature):
        known.remember(tracer, traces, programs)
    return {kind: traces[kind] for kind in programs}, programs
