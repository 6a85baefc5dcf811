"""The way into the native back end: from a task to traces, to programs, to what runs them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.gc import gc_paused
from ...compiler.trace.filter_steps import StepKind, StepTrace, StepTracer, StepTraces
from ...core.backend import Backend, Task
from ..eager import EagerBackend
from .filter import CpuBackend, wants_moments
from .gradient.backend import Reversible
from .gradient.vjp import loaded_pullback
from .kernel.launch_args import MOVE_ONLY
from .kernel_config import form_of
from .programs import Loaded, loaded_step
from .propagate import CpuMover
from .signature_cache import AnalysedSignature, CachedSignature


def make_cpu_backend(task: Task, known: CachedSignature | AnalysedSignature | None) -> Backend:
    """The kernel for whole steps if it knows the resampler, and otherwise for the moves alone.

    Raises:
        Unsupported: If a step that the task needs cannot be traced, vouched for or lowered.
    """
    config, signature = task.config, task.model.signature
    rqmc = task.parametric is not None and task.parametric.rqmc
    form = form_of(config, signature, wants_moments(task), rqmc)
    if form.scheme != MOVE_ONLY:
        tracer = StepTracer(config, signature, task.parametric)
        _, programs = _programs(task, tracer, partial(loaded_step, form=form), known)
        return CpuBackend(task, form, programs)
    if task.parametric is not None:
        raise Unsupported("the resampler is not one of the kernel's")
    form = form._replace(moments=False)
    tracer = StepTracer(config, signature, looks=False)
    _, programs = _programs(task, tracer, partial(loaded_step, form=form), None)
    programs.pop(None, None)
    return EagerBackend(task, mover=CpuMover(task, form, programs))


def make_cpu_gradient_backend(
    task: Task, known: CachedSignature | AnalysedSignature | None, tell: Callable[[str], None]
) -> Backend:
    """The kernel, for a run with a gradient. See `Reversible` for `tell`."""
    form = form_of(task.config, task.model.signature)
    if form.scheme == MOVE_ONLY:
        raise Unsupported("the run needs a gradient, and the resampler is not one of the kernel's")
    if form.unit_blocks:
        raise Unsupported("the run needs a gradient, and resamples in blocks")
    tracer = StepTracer(task.config, task.model.signature, differentiable=True)
    traces, pullbacks = _programs(task, tracer, partial(loaded_pullback, form=form), known)
    if not pullbacks:  # There is only step 0.
        return EagerBackend(task)
    return Reversible(task, form, traces, list(pullbacks.values()), tell)


@gc_paused()
def _programs(
    task: Task,
    tracer: StepTracer,
    load: Callable[[StepTrace], Loaded],
    known: CachedSignature | AnalysedSignature | None,
) -> tuple[StepTraces, dict[StepKind, Loaded]]:
    """Lowering comes before confirming, since it refuses a step that is too long at once."""
    if isinstance(known, CachedSignature) and tracer.differentiable and not known.differentiable:
        known = known.probed  # The other way round, the traces serve as they are.
    if isinstance(known, CachedSignature):
        traces = known.traces
    else:
        traces = tracer.traces(task.series, task.particles, task.is_online)
    programs = {}
    for kind, trace in traces.items():
        with suppress(*() if trace.is_needed else (Unsupported,)), errors_as_unsupported():
            program = load(trace)
            if not isinstance(known, CachedSignature):
                tracer.validate(trace)
            programs[kind] = program
    if isinstance(known, AnalysedSignature) and len(programs) == len(traces):
        known.remember(traces, tracer.differentiable)
    return {kind: traces[kind] for kind in programs}, programs
