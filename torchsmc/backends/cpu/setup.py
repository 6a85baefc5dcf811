"""The way into the native back end: from a task to traces, to programs, to what runs them."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...compiler.errors import Unsupported, refusing_on_error
from ...compiler.gc import without_collections
from ...compiler.trace.filter_steps import Kind, StepTrace, Tracer, Traces
from ...core.backend import Backend, Task
from ..eager import Eager
from .filter import Native, wants_moments
from .gradient.backend import Reversible
from .gradient.vjp import loaded_pullback
from .kernel.launch_args import UNWEIGHED
from .kernel_config import form_of
from .programs import Loaded, loaded_step
from .propagate import NativeMover
from .signature_cache import Probed, Recalled


def start_natively(task: Task, known: Recalled | Probed | None) -> Backend:
    """The kernel for whole steps if it knows the resampler, and otherwise for the moves alone.

    Raises:
        Unsupported: If a step that the task needs cannot be traced, vouched for or lowered.
    """
    plan, layout = task.plan, task.model.layout
    evenly = task.source is not None and task.source.evenly
    form = form_of(plan, layout, wants_moments(task), evenly)
    if form.scheme != UNWEIGHED:
        tracer = Tracer(plan, layout, task.source)
        _, programs = _programs(task, tracer, partial(loaded_step, form=form), known)
        return Native(task, form, programs)
    if task.source is not None:
        raise Unsupported("the resampler is not one of the kernel's")
    form = form._replace(moments=False)
    tracer = Tracer(plan, layout, looks=False)
    _, programs = _programs(task, tracer, partial(loaded_step, form=form), None)
    programs.pop(None, None)
    return Eager(task, mover=NativeMover(task, form, programs))


def start_reversibly(
    task: Task, known: Recalled | Probed | None, tell: Callable[[str], None]
) -> Backend:
    """The kernel, for a run with a gradient. See `Reversible` for `tell`."""
    form = form_of(task.plan, task.model.layout)
    if form.scheme == UNWEIGHED:
        raise Unsupported("the run needs a gradient, and the resampler is not one of the kernel's")
    if form.patches:
        raise Unsupported("the run needs a gradient, and resamples in blocks")
    tracer = Tracer(task.plan, task.model.layout, differentiable=True)
    traces, pullbacks = _programs(task, tracer, partial(loaded_pullback, form=form), known)
    if not pullbacks:  # There is only step 0.
        return Eager(task)
    return Reversible(task, form, traces, list(pullbacks.values()), tell)


@without_collections()
def _programs(
    task: Task,
    tracer: Tracer,
    load: Callable[[StepTrace], Loaded],
    known: Recalled | Probed | None,
) -> tuple[Traces, dict[Kind, Loaded]]:
    """Lowering comes before confirming, since it refuses a step that is too long at once."""
    if isinstance(known, Recalled) and tracer.differentiable and not known.differentiable:
        known = known.probed  # The other way round, the traces serve as they are.
    if isinstance(known, Recalled):
        traces = known.traces
    else:
        traces = tracer.traces(task.series, task.particles, task.is_live)
    programs = {}
    for kind, trace in traces.items():
        with suppress(*() if trace.is_needed else (Unsupported,)), refusing_on_error():
            program = load(trace)
            if not isinstance(known, Recalled):
                tracer.confirm(trace)
            programs[kind] = program
    if isinstance(known, Probed) and len(programs) == len(traces):
        known.remember(traces, tracer.differentiable)
    return {kind: traces[kind] for kind in programs}, programs
