"""Creates a CPU back end for a task: traces its steps, lowers them and loads the programs."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from functools import partial

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.gc import gc_paused
from ...compiler.ir.step_layout import MOVE_ONLY
from ...compiler.trace.filter_steps import (
    StepKind,
    StepTrace,
    StepTracer,
    StepTraces,
    kinds_of_steps,
)
from ...compiler.waits import announced
from ...core.backend import Backend, Task
from ..eager import EagerBackend
from .filter import CpuBackend, wants_moments
from .gradient.backend import CpuGradientBackend
from .gradient.vjp import Pullback, add_draw_columns, load_forward_program, load_pullback, num_draws
from .kernel_config import make_kernel_config
from .programs import LoadedProgram, Programs, load_step_program, programs_for
from .propagate import CpuMover
from .signature_cache import AnalysedSignature, CachedSignature


def make_cpu_backend(task: Task, known: CachedSignature | AnalysedSignature | None) -> Backend:
    """Return a back end that runs whole steps in the kernel, if the kernel has the resampler.

    For any other resampler, return an eager back end that runs only the moves in the kernel.

    Raises:
        Unsupported: If a step that the task needs cannot be traced, validated or lowered.
    """
    config, signature = task.config, task.model.signature
    kernel_config = make_kernel_config(config, signature, wants_moments(task), config.qmc)
    moves_only = kernel_config.scheme == MOVE_ONLY
    if moves_only:
        kernel_config = kernel_config._replace(moments=False, rqmc=False)

    def load(task: Task) -> Programs:
        tracer = StepTracer(task.config, signature, task.parametric, with_lookahead=not moves_only)
        load_step = partial(load_step_program, kernel_config=kernel_config)
        return _trace_and_load(task, tracer, load_step, None if moves_only else known)[1]

    programs = _programs_of_steps(task, kernel_config, load)
    if not moves_only:
        return CpuBackend(task, kernel_config, programs)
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

    def load(task: Task) -> Programs:
        tracer = StepTracer(task.config, task.model.signature, task.parametric, differentiable=True)
        traces, pullbacks = _trace_and_load(
            task, tracer, partial(load_pullback, kernel_config=kernel_config), known
        )
        with_draws = add_draw_columns(kernel_config, num_draws(pullbacks.values()))
        forward = {kind: load_forward_program(trace, with_draws) for kind, trace in traces.items()}
        return forward | {(Pullback, kind): program for kind, program in pullbacks.items()}

    programs = _programs_of_steps(task, (Pullback, kernel_config), load)
    if not programs:  # There is only step 0.
        return EagerBackend(task)
    forward = {kind: x for kind, x in programs.items() if not isinstance(x.program, Pullback)}
    pullbacks = [programs[Pullback, kind] for kind in forward]
    return CpuGradientBackend(task, kernel_config, forward, pullbacks, warn_fallback)


def _programs_of_steps(task: Task, purpose: Hashable, load: Callable[[Task], Programs]) -> Programs:
    if task.store is None:
        return load(task)
    return programs_for(task, (purpose, kinds_of_steps(task.series)), load)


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
