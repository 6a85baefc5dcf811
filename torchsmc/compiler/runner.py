"""Runs compiled programs for one pass of a filter, or says once why it cannot."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.series import Step
from .._core.streams import current_stream, using
from .looping import loop_of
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
        self._on_failure, self._context = on_failure, (owner, tuple(batch))
        self._built: dict[Any, Any] = {}

    def call(self, name: Any, function: Callable[..., Any], *args: Any) -> Any:
        """`function(*args)`. Calls with one `name` and like arguments must do the same thing."""
        if not self.enabled:
            return function(*args)
        device = flatten(args)[0].device
        traced = map_nest(lambda s: s._replace(t=torch.full((), s.t, device=device)), args, Step)
        program = self._prepare(
            name, traced, lambda: Program(function, traced, *self._context, is_step=False).build()
        )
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
        args = (carry, *map_nest(lambda x: x[0], rows))
        loop = self._prepare(
            "scan",
            args,
            lambda: loop_of([Program(f, args, *self._context, is_step=True) for f in steps]),
        )
        if loop is None:
            return None
        state = [enter(x) for x in flatten(carry)]
        results = loop(state, [reversed_dims(x).movedim(-1, 0) for x in flatten(rows)])
        reports = (reversed_dims(x.movedim(0, -1)) for x in results[len(state) :])
        return refill(loop.template, [*map(reversed_dims, results[: len(state)]), *reports])

    def _prepare(self, name: Any, args: Any, make: Callable[[], Any]) -> Any:
        key = (name, signature(args), torch.is_grad_enabled())
        if key not in self._built:
            device = flatten(args)[0].device
            self.enabled = False
            # Building leaves no mark on the random stream, nor on a checkpoint around us.
            own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
            try:
                with using(current_stream(device), device), own_hooks:
                    self._built[key] = make()
            except Exception as error:
                assert self._on_failure is not None
                self._on_failure(_reason(error))
                return None
            self.enabled = True
        return self._built[key]


def _reason(error: Exception) -> str:
    if isinstance(error, Unsupported):
        return str(error)
    return f"{type(error).__name__}: {str(error).strip().splitlines()[0] if str(error) else ''}"
