"""The way into the native back end: from a task to traces, to programs, to what runs them."""

from contextlib import suppress

from ...compiler.graph import Graph
from ...compiler.refusals import Unsupported, refusing_on_error
from ..backend import Backend, Task
from ..eager import Eager
from ..kernel.job import UNWEIGHED
from .forms import form_of
from .mover import NativeMover
from .programs import Loaded, loaded_step
from .recall import Probed, Recalled
from .routines import Form
from .traces import Kind, Tracer, Traces
from .whole import Native, wants_moments


def start_natively(task: Task, known: Recalled | Probed | None) -> Backend:
    """The kernel for whole steps if it knows the resampler, and otherwise for the moves alone.

    Raises:
        Unsupported: If a step that the task needs cannot be traced, vouched for or lowered.
    """
    plan, layout = task.plan, task.model.layout
    form = form_of(plan, layout, wants_moments(task))
    is_whole = form.scheme != UNWEIGHED
    if task.source is not None and not is_whole:
        raise Unsupported("the resampler is not one of the kernel's")
    if not is_whole:
        form, known = form._replace(moments=False), None

    if isinstance(known, Recalled):
        programs = _programs(known.traces, form, None)
    else:
        tracer = Tracer(plan, layout, task.source, looks=is_whole)
        traces = tracer.traces(task.series, task.particles, task.is_live)
        if not is_whole:
            traces.pop(None, None)
        programs = _programs(traces, form, tracer)
        if known is not None and len(programs) == len(traces):
            known.remember(traces)
    if is_whole:
        return Native(task, form, programs)
    return Eager(task, mover=NativeMover(task, form, programs))


def _programs(traces: Traces, form: Form, confirming: Tracer | None) -> dict[Kind, Loaded]:
    """Lowering comes first, since it refuses a step that is too long at once."""
    programs = {}
    for kind, trace in traces.items():
        with suppress(*() if trace.is_needed else (Unsupported,)), refusing_on_error():
            program = loaded_step(trace, form)
            if confirming is not None:
                confirming.confirm(trace, Graph.of(trace.vouched.outline, fuse_fills=False))
            programs[kind] = program
    return programs
