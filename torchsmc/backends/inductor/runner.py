"""Compiles and runs the Inductor programs of one filter run, or reports once why it cannot."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.trace.validate import Function, as_leaf
from ...core.backend import ParametricFilter, Task
from ...core.move import RunContext
from ...data.series import Observation, Step
from ...tensors.pytree import (
    describe_tree,
    find_instances,
    map_instances,
    replace_instances,
    requires_grad,
    tree_map,
)
from ...tensors.rng_streams import preserve_rng_state, rng_state_bytes
from ...tensors.shapes import reversed_dims
from . import cuda_graphs
from .program import InductorProgram, align_rows, new_keys, to_program_layout

FailureCallback = Callable[[str], None]


class InductorCompiler:
    """Compiles functions with Inductor on first use, and caches them for one run.

    Args:
        on_failure: Called with the reason if a function cannot be compiled. None disables
            compilation.
        batch: The batch shape.
        last: The number of the run's last step.
        on_capture: Called with the reason if a CUDA graph cannot be captured. None disables CUDA
            graphs.
        task: If it has a `store`, that keeps the programs for the later runs of a prepared filter.

    Attributes:
        enabled: Whether calls are compiled. It is false after a failure.
    """

    def __init__(
        self,
        on_failure: FailureCallback | None,
        batch: Sequence[int],
        last: int,
        on_capture: FailureCallback | None = None,
        task: Task | None = None,
    ) -> None:
        self.enabled = on_failure is not None
        self._on_failure = on_failure
        self._on_capture = on_capture
        self._batch = tuple(batch)
        self._last = last
        self._task = task
        self._built: dict[Hashable, list[InductorProgram]] = {}

    def call(self, name: Hashable, function: Function, context: RunContext, *args: object) -> Any:
        """Return `function(context, *args)`, compiled if possible.

        Calls with the same `name` and argument shapes share a program, so they must compute the
        same function. It must reach the filter and its model only through `context`.
        """
        programs = self._prepare(name, [function], context, args, False) if self.enabled else None
        if programs is None:
            return function(context, *args)
        program = programs[0]
        t = next((step.t for step in find_instances(args, Step)), 0)
        inputs = [
            *map(to_program_layout, find_instances(args)),
            *(x[0] for x in program.time_inputs(range(t, t + 1))),
        ]
        results = program(new_keys((), program.device), inputs)
        return replace_instances(program.template, map(reversed_dims, results))

    def scan(
        self,
        steps: tuple[Function, ...],
        context: RunContext,
        carry: object,
        y: Observation,
        step: Step,
    ) -> Any:
        """Run `carry, report = step(context, carry, y, step)` over stacked rows.

        Their `t` is a range. If there are two step functions, the last tensor of the carry chooses
        between them. Functions that are equal share a program.

        Returns:
            The last carry and the stacked reports, or None if the steps cannot be compiled.
        """
        first = map_instances(lambda x: x[0], (y, step._replace(t=step.t[0])))
        programs = self._prepare(steps, steps, context, (carry, *first), True)
        if programs is None:
            return None
        state, device = [to_program_layout(x) for x in find_instances(carry)], programs[0].device
        rows = [reversed_dims(x).movedim(-1, 0).contiguous() for x in find_instances((y, step))]
        time_inputs = [column for program in programs for column in program.time_inputs(step.t)]
        columns = [new_keys((len(step.t),), device), *rows, *time_inputs]
        parts = []
        done = 0
        while len(step.t) - done >= cuda_graphs.STEPS:
            chunk_columns = [column[done : done + cuda_graphs.STEPS] for column in columns]
            if (graph := self._cuda_graph(programs[0], state, chunk_columns)) is None:
                break
            state, reports = graph(state, chunk_columns, programs[0].constants)
            done += cuda_graphs.STEPS
            parts.append(reports)
        state = [x.clone() for x in state] if done else state
        if done < len(step.t):
            state, reports = _run_chunk(programs, state, [column[done:] for column in columns])
            parts.append(reports)
        stacked = (torch.cat(x, -1) if x[1:] else x[0] for x in zip(*parts, strict=True))
        return replace_instances(programs[0].template, map(reversed_dims, [*state, *stacked]))

    def _cuda_graph(
        self, program: InductorProgram, state: list[Tensor], columns: list[Tensor]
    ) -> cuda_graphs.CapturedChunk | None:
        """Return the CUDA graph of a chunk, captured on first use, or None if there is none."""
        if self._on_capture is None or requires_grad((state, columns, program.constants)):
            return None

        def run_chunk(state: list[Tensor], columns: list[Tensor], constants: list[Tensor]) -> Any:
            return _run_chunk([program.with_constants(constants)], state, columns)

        if not program.cuda_graphs:
            try:
                with errors_as_unsupported(), preserve_rng_state(program.device):
                    graph = cuda_graphs.CapturedChunk(run_chunk, state, columns, program.constants)
                program.cuda_graphs.append(graph)
            except Unsupported as error:
                report = self._on_capture
                self._on_capture = None
                report(str(error))
        return next(iter(program.cuda_graphs), None)

    def _prepare(
        self,
        name: Hashable,
        functions: Sequence[Function],
        context: RunContext,
        args: object,
        is_step: bool,
    ) -> list[InductorProgram] | None:
        """Return the programs for these arguments, or None if compiling fails."""
        untimed = map_instances(lambda step: step._replace(t=None), args, Step)
        key = (name, describe_tree(untimed), torch.is_grad_enabled())
        if key not in self._built:
            uncompiled = context._replace(compiler=InductorCompiler(None, self._batch, 0))
            examples = map_instances(as_leaf, args)
            load = _Loader(functions, uncompiled, examples, self._batch, self._last, is_step)
            purpose = (key, context.config.variational)
            # An enclosing activation checkpoint must not count the tensors that are saved here.
            own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
            try:
                with errors_as_unsupported(), own_hooks:
                    if (task := self._task) is None or task.store is None:
                        programs = load(None)
                    else:
                        programs = task.store.programs(purpose, task, load, dict)
            except Unsupported as error:
                assert self._on_failure is not None
                self.enabled = False
                self._on_failure(str(error))
                return None
            self._built[key] = list(programs.values())
        return self._built[key]


@dataclass(frozen=True)
class _Loader:
    """Traces and compiles some functions. It holds no graph of autograd's, so it may be kept.

    Its fields are as for `InductorProgram`, but each function takes `context` first.
    """

    functions: Sequence[Function]
    context: RunContext
    args: object
    batch: tuple[int, ...]
    last: int
    is_step: bool

    def __call__(self, task: Task | None) -> dict[int, InductorProgram]:
        """Return the programs. Those of a task with a `parametric` filter take its parameters."""
        device = find_instances(self.args)[0].device
        parametric = None if task is None else task.parametric
        with preserve_rng_state(device):
            if parametric is not None:
                parameters = tree_map(lambda x: as_leaf(x.to(device)), parametric.parameters)
                parametric = parametric._replace(parameters=parameters)
                _require_no_draws(parametric, device)
            options = self.batch, self.last, self.is_step, parametric and parametric.parameters
            return {
                index: InductorProgram(partial(self._call, f, parametric), self.args, *options)
                for index, f in enumerate(self.functions)
            }

    def _call(self, function: Function, parametric: ParametricFilter | None, *args: object) -> Any:
        """Call `function`, in the context of the filter that `parametric` builds if it is given."""
        config, model = self.context.config, copy.copy(self.context.model)
        if parametric is not None:
            recipe, model.model = parametric.build(parametric.parameters)
            config = replace(config, recipe=recipe, model=model.model)
        return function(self.context._replace(config=config, model=model), *args)


def _require_no_draws(parametric: ParametricFilter, device: torch.device) -> None:
    """Raise `Unsupported` if `build` draws, since a trace would repeat the draw at every step."""
    before = rng_state_bytes(device)
    parametric.build(parametric.parameters)
    if rng_state_bytes(device) != before:
        raise Unsupported("build draws random numbers")


def _run_chunk(
    programs: list[InductorProgram], state: list[Tensor], columns: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Run one step for each row of `columns`. Return the last carry and the stacked reports.

    The columns are the random keys, the rows of the arguments, and then each program's time inputs.
    """
    keys, *given = (align_rows(column).unbind() for column in columns)
    num_time_inputs = [len(program.graph.time_expressions.inputs) for program in programs]
    shared = len(given) - sum(num_time_inputs)
    inputs = (
        given[: shared + num_time_inputs[0]],
        given[:shared] + given[shared + num_time_inputs[0] :],
    )
    reports = []
    for row, key in enumerate(keys):
        which = bool(state[-1]) if len(programs) > 1 else 0
        results = programs[which](key, state + [column[row] for column in inputs[which]])
        state = list(results[: len(state)])
        reports.append(results[len(state) :])
    return state, [torch.stack(parts, -1) for parts in zip(*reports, strict=True)]
