"""Traces the steps of a task, and loads a program for each kind of step."""

from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.gc import gc_paused
from ...compiler.trace.filter_steps import (
    StepKind,
    StepTrace,
    StepTracer,
    StepTraces,
    kinds_of_steps,
)
from ...compiler.waits import announced
from ...core.backend import Task
from .programs import LoadedProgram, Programs, programs_for
from .signature_cache import KnownSignature


def programs_of_steps(task: Task, purpose: Hashable, load: Callable[[Task], Programs]) -> Programs:
    """Return `load(task)`, or what a prepared filter holds for these kinds of step."""
    if task.store is None:
        return load(task)
    return programs_for(task, (purpose, kinds_of_steps(task.series)), load)


@gc_paused()
def trace_and_load(
    task: Task,
    tracer: StepTracer,
    load: Callable[[StepTrace], LoadedProgram],
    known: KnownSignature | None,
) -> tuple[StepTraces, dict[StepKind, LoadedProgram]]:
    """Return the trace and the program of each kind of step, reusing any cached traces.

    Each trace is lowered before it is validated, since lowering rejects too long a step quickly.
    """
    # Traces made with autograd on can serve a run without it, but not the reverse.
    traces = known.traces if known and (known.differentiable or not tracer.differentiable) else None
    is_cached = traces is not None
    programs = {}
    with nullcontext() if is_cached else announced("compiling this model's step"):
        if traces is None:
            traces = tracer.traces(task.series, task.particles, task.is_online)
        for kind, trace in traces.items():
            ignored = () if trace.is_needed else (Unsupported,)
            with suppress(*ignored), errors_as_unsupported():
                program = load(trace)
                if not (is_cached or task.is_retrace):
                    tracer.validate(trace)
                programs[kind] = program
    if known and not is_cached:
        known.remember(tracer, traces, programs)
    return {kind: traces[kind] for kind in programs}, programs
