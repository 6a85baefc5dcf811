"""Runs compiled programs for one pass of a filter, or says once why it cannot."""

from collections.abc import Callable, Sequence
from typing import Any

import torch

from .._core.series import Step
from .._core.streams import current_stream, using
from .nests import flatten, map_nest, refill, reversed_dims, signature
from .program import Program, enter, new_keys
from .tracing import Unsupported


class Compiler:
    """The programs of one run.

    Args:
        on_failure: Is told the reason if something cannot be compiled. None turns compiling off.
        owner: The class of the model.
        batch: The batch shape.

    Attributes:
        enabled: Whether calls are compiled. It is false after a failure, and during a trace.
    """

    def __init__(self, on_failure: Callable[[str], None] | None, owner: type, batch: Any) -> None:
        self.enabled = on_failure is not None
        self._on_failure, self._owner, self._batch = on_failure, owner, tuple(batch)
        self._programs: dict[Any, Program] = {}

    def call(self, name: Any, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`. Calls with one `name` and like arguments must do the same thing."""
        if not self.enabled:
            return function(*args)
        device = flatten(args)[0].device
        traced = map_nest(lambda s: s._replace(t=torch.full((), s.t, device=device)), args, Step)
        program = self._program(name, function, traced, looped=False)
        if program is None:
            return function(*args)
        results = program(new_keys((), device), [enter(x) for x in flatten(traced)])
        return refill(program.template, map(reversed_dims, results))

    def scan(self, steps: Sequence[Callable[..., Any]], carry: Any, rows: Any) -> Any:
        """Loop `carry, report = step(carry, *row)` over the rows of the stacked `rows`.

        With two steps, the last tensor of the carry chooses between them.

        Returns:
            The last carry and the stacked reports, or None if the steps cannot be compiled.
        """
        first_row = map_nest(lambda x: x[0], rows)
        programs = []
        for place, step in enumerate(steps):
            if (program := self._program(place, step, (carry, *first_row), looped=True)) is None:
                return None
            programs.append(program)
        state, stacked = [enter(x) for x in flatten(carry)], flatten(rows)
        size, length = len(state), len(stacked[0])
        used = {place - size for program in programs for place in program.used}
        columns = [
            reversed_dims(x).movedim(-1, 0).contiguous().unbind() if place in used else [x] * length
            for place, x in enumerate(stacked)
        ]
        keys = new_keys((length,), stacked[0].device).unbind()
        program, choosing, reports = programs[0], len(programs) > 1, []
        for key, *row in zip(keys, *columns, strict=True):
            if choosing:
                program = programs[bool(state[-1])]
            results = program(key, state + row)
            state = list(results[:size])
            reports.append(results[size:])
        history = (
            reversed_dims(torch.stack(parts).movedim(0, -1)) for parts in zip(*reports, strict=True)
        )
        return refill(program.template, [*map(reversed_dims, state), *history])

    def _program(self, name: Any, function: Any, args: Any, looped: bool) -> Program | None:
        key = (name, signature(args), torch.is_grad_enabled())
        if key not in self._programs:
            device = flatten(args)[0].device
            self.enabled = False
            try:
                with using(current_stream(device), device):
                    self._programs[key] = Program(function, args, self._owner, self._batch, looped)
            except Exception as error:
                assert self._on_failure is not None
                self._on_failure(_reason(error))
                return None
            self.enabled = True
        return self._programs[key]


def _reason(error: Exception) -> str:
    if isinstance(error, Unsupported):
        return str(error)
    return f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error) else ''}"
