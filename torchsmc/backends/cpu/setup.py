"""Creates a CPU back end for a task: traces its steps, lowers them and loads the programs."""

from collections.abc import Callable
from functools import partial

from ...compiler.errors import Unsupported
from ...compiler.ir.smc_step import KernelConfig, StepBuilder
from ...compiler.ir.step_layout import MOVE_ONLY
from ...compiler.trace.filter_steps import (
    StepArguments,
    StepTracer,
)
from ...core.backend import Backend, Task
from ...data.series import Missingness
from ..common.filter import wants_moments
from ..common.kernel_config import make_kernel_config
from ..common.programs import Programs, load_step_program, new_step_builder
from ..common.setup import programs_of_steps, trace_and_load
from ..common.signature_cache import KnownSignature
from ..eager import EagerBackend
from .block_filter import BlockStepBuilder
from .filter import CpuBackend
from .gradient.backend import CpuGradientBackend
from .gradient.vjp import Pullback, add_draw_columns, load_forward_program, load_pullback, num_draws
from .propagate import CpuMover
from .vm.assembler import assemble


def make_cpu_backend(task: Task, known: KnownSignature | None) -> Backend:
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
    new_builder = BlockStepBuilder if kernel_config.unit_blocks else _new_step_builder

    def load(task: Task) -> Programs:
        tracer = StepTracer(task.config, signature, task.parametric, with_lookahead=not moves_only)
        load_step = partial(
            load_step_program,
            kernel_config=kernel_config,
            translate=assemble,
            new_builder=new_builder,
        )
        return trace_and_load(task, tracer, load_step, None if moves_only else known)[1]

    programs = programs_of_steps(task, kernel_config, load)
    if not moves_only:
        return CpuBackend(task, kernel_config, programs)
    programs.pop(None, None)
    return EagerBackend(task, mover=CpuMover(task, kernel_config, programs))


def make_cpu_gradient_backend(
    task: Task,
    known: KnownSignature | None,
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
        traces, pullbacks = trace_and_load(
            task, tracer, partial(load_pullback, kernel_config=kernel_config), known
        )
        with_draws = add_draw_columns(kernel_config, num_draws(pullbacks.values()))
        forward = {kind: load_forward_program(trace, with_draws) for kind, trace in traces.items()}
        return forward | {(Pullback, kind): program for kind, program in pullbacks.items()}

    programs = programs_of_steps(task, (Pullback, kernel_config), load)
    if not programs:  # There is only step 0.
        return EagerBackend(task)
    forward = {kind: x for kind, x in programs.items() if not isinstance(x.program, Pullback)}
    pullbacks = [programs[Pullback, kind] for kind in forward]
    return CpuGradientBackend(task, kernel_config, forward, pullbacks, warn_fallback)


def _new_step_builder(kernel_config: KernelConfig, arguments: StepArguments) -> StepBuilder:
    """Return a builder that spares a sub-step the work on weights, which is half of its time."""
    builder = new_step_builder(kernel_config, arguments)
    builder.may_keep_weights = arguments.y.missingness is Missingness.BETWEEN
    return builder
