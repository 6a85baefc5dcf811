"""Runs compiled programs for one pass of a filter, or says once why it cannot."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...data.series import Step
from ...tensors.streams import current_stream, using
from ..nests import flatten, map_nest, refill, reversed_dims, signature
from ..refusals import reason_of
from .program import Program, enter, new_keys


class Compiler:
    """The programs of one run.

    Args:
        on_failure: Is told the reason if something cannot be compiled. None turns compiling off.
        batch: The batch shape.
        last: The number of the run's last step.

    Attributes:
        enabled: Whether calls are compiled. It is false after a failure, and during a trace.
    """

    def __init__(self, on_failure: Callable[[str], None] | None, batch: Any, last: int) -> None:
        self.enabled = on_failure is not None
        self._on_failure, self._context = on_failure, (tuple(batch), last)
        self._built: dict[Any, Any] = {}

    def enable(self, on_failure: Callable[[str], None]) -> None:
        """Compile from here on."""
        self.enabled, self._on_failure = True, on_failure

    def call(self, name: Any, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`. Calls with one `name` and like arguments must do the same thing."""
        programs = self._prepare(name, [function], args, is_step=False) if self.enabled else None
        if programs is None:
            return function(*args)
        program, t = programs[0], next((step.t for step in flatten(args, Step)), 0)
        inputs = [*map(enter, flatten(args)), *(x[0] for x in program.timed(range(t, t + 1)))]
        results = program(new_keys((), program.device), inputs)
        return refill(program.template, map(reversed_dims, results))

    def scan(self, steps: Sequence[Callable[..., Any]], carry: Any, y: Any, step: Step) -> Any:
        """Loop `carry, report = step(carry, y, step)` over stacked rows, whose `t` is a range.

        With two steps, the last tensor of the carry chooses between them.

        Returns:
            The last carry and the stacked reports, or None if the steps cannot be compiled.
        """
        first = map_nest(lambda x: x[0], (y, step._replace(t=step.t.start)))
        programs = self._prepare("scan", steps, (carry, *first), is_step=True)
        if programs is None:
            return None
        state, reports = [enter(x) for x in flatten(carry)], []
        rows = [reversed_dims(x).movedim(-1, 0).contiguous() for x in flatten((y, step))]
        columns = [[x.unbind() for x in rows + program.timed(step.t)] for program in programs]
        for row, key in enumerate(new_keys((len(step.t),), programs[0].device)):
            which = bool(state[-1]) if len(programs) > 1 else 0
            results = programs[which](key, state + [column[row] for column in columns[which]])
            state = list(results[: len(state)])
            reports.append(results[len(state) :])
        stacked = (reversed_dims(torch.stack(parts, -1)) for parts in zip(*reports, strict=True))
        return refill(programs[0].template, [*map(reversed_dims, state), *stacked])

    def _prepare(self, name: Any, functions: Any, args: Any, is_step: bool) -> list[Program] | None:
        untimed = map_nest(lambda step: step._replace(t=None), args, Step)
        key = (name, signature(untimed), torch.is_grad_enabled())
        if key not in self._built:
            device = flatten(args)[0].device
            self.enabled = False
            # Building leaves no mark on the random stream, nor on a checkpoint around us.
            own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
            try:
                with using(current_stream(device), device), own_hooks:
                    self._built[key] = [
                        Program(f, args, *self._context, is_step) for f in functions
                    ]
            except Exception as error:
                assert self._on_failure is not None
                self._on_failure(reason_of(error))
                return None
            self.enabled = True
        return self._built[key]
