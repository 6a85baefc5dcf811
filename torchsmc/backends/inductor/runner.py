"""Runs compiled programs for one pass of a filter, or says once why it cannot."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...compiler.errors import Unsupported, errors_as_unsupported
from ...compiler.nests import describe_tree, flatten, map_nest, refill, reversed_dims
from ...compiler.trace.validate import Function
from ...data.series import Observation, Step
from ...tensors.pytree import requires_grad
from ...tensors.rng_streams import preserve_rng_state
from . import cuda_graphs
from .program import Program, by_row, enter, new_keys

Tell = Callable[[str], None]


class Compiler:
    """The programs of one run.

    Args:
        on_failure: Is told the reason if something cannot be compiled. None turns compiling off.
        batch: The batch shape.
        last: The number of the run's last step.
        on_capture: Is told the reason if a CUDA graph cannot be captured. None uses none.

    Attributes:
        enabled: Whether calls are compiled. It is false after a failure, and during a trace.
    """

    def __init__(
        self,
        on_failure: Tell | None,
        batch: Sequence[int],
        last: int,
        on_capture: Tell | None = None,
    ) -> None:
        self.enabled = on_failure is not None
        self._on_failure = on_failure
        self._on_capture = on_capture
        self._batch = tuple(batch)
        self._last = last
        self._built: dict[Hashable, list[Program]] = {}
        self._replays: dict[Program, cuda_graphs.Replay] = {}

    def call(self, name: Hashable, function: Function, *args: object) -> Any:
        """`function(*args)`. Calls with one `name` and like arguments must do the same thing."""
        programs = self._prepare(name, [function], args, is_step=False) if self.enabled else None
        if programs is None:
            return function(*args)
        program, t = programs[0], next((step.t for step in flatten(args, Step)), 0)
        inputs = [*map(enter, flatten(args)), *(x[0] for x in program.timed(range(t, t + 1)))]
        results = program(new_keys((), program.device), inputs)
        return refill(program.template, map(reversed_dims, results))

    def scan(self, steps: Sequence[Function], carry: object, y: Observation, step: Step) -> Any:
        """Loop `carry, report = step(carry, y, step)` over stacked rows, whose `t` is a range.

        With two steps, the last tensor of the carry chooses between them.

        Returns:
            The last carry and the stacked reports, or None if the steps cannot be compiled.
        """
        first = map_nest(lambda x: x[0], (y, step._replace(t=step.t.start)))
        programs = self._prepare("scan", steps, (carry, *first), is_step=True)
        if programs is None:
            return None
        state, device = [enter(x) for x in flatten(carry)], programs[0].device
        rows = [reversed_dims(x).movedim(-1, 0).contiguous() for x in flatten((y, step))]
        timed = [column for program in programs for column in program.timed(step.t)]
        columns, parts = [new_keys((len(step.t),), device), *rows, *timed], []
        stretch, done = partial(_stretch, programs), 0
        while len(step.t) - done >= cuda_graphs.STEPS:
            some = [column[done : done + cuda_graphs.STEPS] for column in columns]
            if (graph := self._replay(programs[0], stretch, state, some)) is None:
                break
            (state, reports), done = graph(state, some), done + cuda_graphs.STEPS
            parts.append(reports)
        state = [x.clone() for x in state] if done else state
        if done < len(step.t):
            state, reports = stretch(state, [column[done:] for column in columns])
            parts.append(reports)
        stacked = (torch.cat(x, -1) if x[1:] else x[0] for x in zip(*parts, strict=True))
        return refill(programs[0].template, map(reversed_dims, [*state, *stacked]))

    def _replay(
        self,
        program: Program,
        stretch: cuda_graphs.Stretch,
        state: list[Tensor],
        columns: list[Tensor],
    ) -> cuda_graphs.Replay | None:
        if self._on_capture is None or requires_grad((state, columns, program.constants)):
            return None
        if program not in self._replays:
            try:
                with errors_as_unsupported(), preserve_rng_state(program.device):
                    self._replays[program] = cuda_graphs.Replay(stretch, state, columns)
            except Unsupported as refusal:
                tell = self._on_capture
                self._on_capture = None
                tell(str(refusal))
        return self._replays.get(program)

    def _prepare(
        self, name: Hashable, functions: Sequence[Function], args: object, is_step: bool
    ) -> list[Program] | None:
        untimed = map_nest(lambda step: step._replace(t=None), args, Step)
        key = (name, describe_tree(untimed), torch.is_grad_enabled())
        if key not in self._built:
            device = flatten(args)[0].device
            self.enabled = False
            # Building leaves no mark on the random stream, nor on a checkpoint around us.
            own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
            try:
                with errors_as_unsupported(), preserve_rng_state(device), own_hooks:
                    self._built[key] = [
                        Program(f, args, self._batch, self._last, is_step) for f in functions
                    ]
            except Unsupported as refusal:
                assert self._on_failure is not None
                self._on_failure(str(refusal))
                return None
            self.enabled = True
        return self._built[key]


def _stretch(
    programs: list[Program], state: list[Tensor], columns: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The columns are the keys, the rows of the arguments, and then each program's timed inputs."""
    keys, *given = (by_row(column).unbind() for column in columns)
    timed = [len(program.graph.time_expressions.inputs) for program in programs]
    shared = len(given) - sum(timed)
    own = given[: shared + timed[0]], given[:shared] + given[shared + timed[0] :]
    reports = []
    for row, key in enumerate(keys):
        which = bool(state[-1]) if len(programs) > 1 else 0
        results = programs[which](key, state + [column[row] for column in own[which]])
        state = list(results[: len(state)])
        reports.append(results[len(state) :])
    return state, [torch.stack(parts, -1) for parts in zip(*reports, strict=True)]
