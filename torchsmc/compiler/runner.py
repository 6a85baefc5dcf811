"""Runs compiled programs for one pass of a filter, or says once why it cannot."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._core.series import Step
from .._core.streams import current_stream, using
from .nests import flatten, map_nest, refill, reversed_dims, signature
from .program import Program, enter, new_keys
from .tracing import Unsupported

_FEW_TO_BRANCH = 2**13  # Below this, going back to Python to choose costs more than it saves.


class Steps(NamedTuple):
    """A step, and if the host may choose, its forms for when the carry's last tensor is 0 and 1."""

    general: Callable[..., Any]
    branches: Sequence[Callable[..., Any]] | None = None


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
        self._programs: dict[Any, list[Program]] = {}

    def call(self, name: Any, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`. Calls with one `name` and like arguments must do the same thing."""
        if not self.enabled:
            return function(*args)
        device = flatten(args)[0].device
        traced = map_nest(lambda s: s._replace(t=torch.full((), s.t, device=device)), args, Step)
        programs = self._prepare(name, traced, lambda: [self._built(function, traced)])
        if programs is None:
            return function(*args)
        results = programs[0].one(new_keys((), device), [enter(x) for x in flatten(traced)])
        return refill(programs[0].template, map(reversed_dims, results))

    def scan(self, steps: Steps, carry: Any, rows: Any) -> Any:
        """Loop `carry, report = step(carry, *row)` over the rows of the stacked `rows`.

        Returns:
            The last carry and the stacked reports, or None if the steps cannot be compiled.
        """
        args = (carry, *map_nest(lambda x: x[0], rows))
        programs = self._prepare("scan", args, lambda: self._built_steps(steps, args))
        if programs is None:
            return None
        state, size = [enter(x) for x in flatten(carry)], len(flatten(carry))
        stacked = [reversed_dims(x).movedim(-1, 0) for x in flatten(rows)]
        if programs[0].loops:
            results = programs[0].many(state, stacked, len(stacked[0]))
        else:
            results = _step_by_step(programs, state, stacked)
        reports = (reversed_dims(x.movedim(0, -1)) for x in results[size:])
        return refill(programs[0].template, [*map(reversed_dims, results[:size]), *reports])

    def _built(self, function: Callable[..., Any], args: Any, is_step: bool = False) -> Program:
        program = Program(function, args, self._owner, self._batch, is_step)
        program.build(loops=False)
        return program

    def _built_steps(self, steps: Steps, args: Any) -> list[Program]:
        if steps.branches is None or sum(x.numel() for x in flatten(args[0])) <= _FEW_TO_BRANCH:
            program = Program(steps.general, args, self._owner, self._batch, is_step=True)
            program.build(program.loops)
            return [program]
        return [self._built(step, args, is_step=True) for step in steps.branches]

    def _prepare(self, name: Any, args: Any, make: Callable[[], Any]) -> list[Program] | None:
        key = (name, signature(args), torch.is_grad_enabled())
        if key not in self._programs:
            device = flatten(args)[0].device
            self.enabled = False
            # Building leaves no mark on the random stream, nor on a checkpoint around us.
            own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
            try:
                with using(current_stream(device), device), own_hooks:
                    self._programs[key] = make()
            except Exception as error:
                assert self._on_failure is not None
                self._on_failure(_reason(error))
                return None
            self.enabled = True
        return self._programs[key]


def _step_by_step(programs: list[Program], state: list[Tensor], rows: list[Tensor]) -> list[Tensor]:
    size, length = len(state), len(rows[0])
    used = {place - size for program in programs for place in program.used}
    columns = [x.contiguous().unbind() if i in used else [x] * length for i, x in enumerate(rows)]
    reports = []
    for key, *row in zip(new_keys((length,), rows[0].device), *columns, strict=True):
        program = programs[bool(state[-1])] if len(programs) > 1 else programs[0]
        results = program.one(key, state + row)
        state = list(results[:size])
        reports.append(results[size:])
    return state + [torch.stack(parts) for parts in zip(*reports, strict=True)]


def _reason(error: Exception) -> str:
    if isinstance(error, Unsupported):
        return str(error)
    return f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error) else ''}"
