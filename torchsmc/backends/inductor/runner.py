"""Compiles and runs the Inductor programs of one filter run, or reports once why it cannot."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.trace.validate import Function
from ...data.series import Observation, Step
from ...tensors.pytree import (
    describe_tree,
    find_instances,
    map_instances,
    replace_instances,
    requires_grad,
)
from ...tensors.rng_streams import preserve_rng_state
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
        earlier: The programs of a prepared filter's earlier runs, to which this run's are added.

    Attributes:
        enabled: Whether calls are compiled. It is false after a failure, and during a trace.
    """

    def __init__(
        self,
        on_failure: FailureCallback | None,
        batch: Sequence[int],
        last: int,
        on_capture: FailureCallback | None = None,
        earlier: dict[Hashable, InductorProgram] | None = None,
    ) -> None:
        self.enabled = on_failure is not None
        self._on_failure = on_failure
        self._on_capture = on_capture
        self._batch = tuple(batch)
        self._last = last
        self._earlier = {} if earlier is None else earlier
        self._built: dict[Hashable, list[InductorProgram]] = {}
        self._cuda_graphs: dict[InductorProgram, cuda_graphs.CapturedChunk] = {}

    def call(self, name: Hashable, function: Function, *args: object) -> Any:
        """Return `function(*args)`, compiled if possible.

        Calls with the same `name` and argument shapes share a program, so they must compute the
        same function.
        """
        programs = self._prepare(name, [function], args, is_step=False) if self.enabled else None
        if programs is None:
            return function(*args)
        program = programs[0]
        t = next((step.t for step in find_instances(args, Step)), 0)
        inputs = [
            *map(to_program_layout, find_instances(args)),
            *(x[0] for x in program.time_inputs(range(t, t + 1))),
        ]
        results = program(new_keys((), program.device), inputs)
        return replace_instances(program.template, map(reversed_dims, results))

    def scan(self, steps: Sequence[Function], carry: object, y: Observation, step: Step) -> Any:
        """Run `carry, report = step(carry, y, step)` over stacked rows, whose `t` is a range.

        If there are two step functions, the last tensor of the carry chooses between them.

        Returns:
            The last carry and the stacked reports, or None if the steps cannot be compiled.
        """
        first = map_instances(lambda x: x[0], (y, step._replace(t=step.t.start)))
        programs = self._prepare("scan", steps, (carry, *first), is_step=True)
        if programs is None:
            return None
        state, device = [to_program_layout(x) for x in find_instances(carry)], programs[0].device
        rows = [reversed_dims(x).movedim(-1, 0).contiguous() for x in find_instances((y, step))]
        time_inputs = [column for program in programs for column in program.time_inputs(step.t)]
        columns = [new_keys((len(step.t),), device), *rows, *time_inputs]
        parts = []
        run_chunk = partial(_run_chunk, programs)
        done = 0
        while len(step.t) - done >= cuda_graphs.STEPS:
            chunk_columns = [column[done : done + cuda_graphs.STEPS] for column in columns]
            if (graph := self._cuda_graph(programs[0], run_chunk, state, chunk_columns)) is None:
                break
            state, reports = graph(state, chunk_columns)
            done += cuda_graphs.STEPS
            parts.append(reports)
        state = [x.clone() for x in state] if done else state
        if done < len(step.t):
            state, reports = run_chunk(state, [column[done:] for column in columns])
            parts.append(reports)
        stacked = (torch.cat(x, -1) if x[1:] else x[0] for x in zip(*parts, strict=True))
        return replace_instances(programs[0].template, map(reversed_dims, [*state, *stacked]))

    def _cuda_graph(
        self,
        program: InductorProgram,
        run_chunk: cuda_graphs.Chunk,
        state: list[Tensor],
        columns: list[Tensor],
    ) -> cuda_graphs.CapturedChunk | None:
        """Return the CUDA graph of a chunk, captured on first use, or None if there is none."""
        if self._on_capture is None or requires_grad((state, columns, program.constants)):
            return None
        if program not in self._cuda_graphs:
            try:
                with errors_as_unsupported(), preserve_rng_state(program.device):
                    self._cuda_graphs[program] = cuda_graphs.CapturedChunk(
                        run_chunk, state, columns
                    )
            except Unsupported as error:
                report = self._on_capture
                self._on_capture = None
                report(str(error))
        return self._cuda_graphs.get(program)

    def _prepare(
        self, name: Hashable, functions: Sequence[Function], args: object, is_step: bool
    ) -> list[InductorProgram] | None:
        """Return the programs for these arguments, or None if compiling fails."""
        untimed = map_instances(lambda step: step._replace(t=None), args, Step)
        key = (name, describe_tree(untimed), torch.is_grad_enabled())
        if key not in self._built:
            device = find_instances(args)[0].device
            self.enabled = False
            # Compiling must not affect the random stream, or an enclosing activation checkpoint.
            own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
            try:
                with errors_as_unsupported(), preserve_rng_state(device), own_hooks:
                    self._built[key] = [
                        self._program((key, index), f, args, is_step)
                        for index, f in enumerate(functions)
                    ]
            except Unsupported as error:
                assert self._on_failure is not None
                self._on_failure(str(error))
                return None
            self.enabled = True
        return self._built[key]

    def _program(
        self, key: Hashable, function: Function, args: object, is_step: bool
    ) -> InductorProgram:
        """Return an earlier run's program with this run's constants, or else a new one."""
        if key in self._earlier and (program := self._earlier[key].rebound(function)):
            return program
        self._earlier[key] = InductorProgram(function, args, self._batch, self._last, is_step)
        return self._earlier[key]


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
