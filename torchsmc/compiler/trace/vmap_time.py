"""Calls a function of one step for many steps at once, with no trace and no loop."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import torch
from torch import Tensor

from ...data.series import Step
from ...tensors.func_transforms import GradTrackingMode, without_vmap_fallback
from ...tensors.pytree import State
from ..errors import HOST_READ_MESSAGE, Unsupported, errors_as_unsupported
from ..nests import flatten, map_nest, refill
from .function_rewrites import Idioms
from .recorder import Recorder
from .symbolic_numbers import Number
from .time_expressions import Entry, Scalar, TimeExpressions
from .tracer import standing_in

Rows = TypeVar("Rows")
Result = TypeVar("Result")


def map_over_steps(
    function: Callable[[Rows, Step], Result], rows: Rows, steps: range, inputs: State
) -> list[Result]:
    """`function(row, step)` for all the steps: one result with time first, or else one for each.

    Args:
        function: It returns a nest of tensors, and takes any leading dimensions in `row`.
        rows: A nest of tensors, with a row for each step.
        steps: Their numbers.
        inputs: Their inputs.
    """
    for way in (_directly, _mapped) if inputs is None else (_mapped,):
        with (
            suppress(Unsupported),
            errors_as_unsupported(),
        ):  # The loop raises a fault of the model's.
            return [way(function, rows, steps, inputs)]

    def at(place: int) -> Result:
        row, given = map_nest(lambda x: x[place], (rows, inputs))
        return function(row, Step(steps[place], given))

    return [at(place) for place in range(len(steps))]


def _directly(
    function: Callable[[Rows, Step], Result], rows: Rows, steps: range, inputs: None
) -> Result:
    """Time is one more leading dimension, for a function that does not look at the step."""
    notebook = _Columns(steps, flatten(rows)[0].device)
    result = function(rows, Step(Number(steps[0], Entry(0), notebook)))
    notebook.require_unread()
    return result


def _mapped(
    function: Callable[[Rows, Step], Result], rows: Rows, steps: range, inputs: State
) -> Result:
    tensors = flatten((rows, inputs))
    notebook = _Columns(steps, tensors[0].device)

    def at(place: Tensor, *own: Tensor) -> Result:
        notebook.place = place
        row, given = refill((rows, inputs), own)
        with GradTrackingMode(), standing_in(notebook), Idioms(notebook):
            return function(row, Step(Number(steps[0], Entry(0), notebook), given))

    with without_vmap_fallback():
        result = torch.func.vmap(at)(torch.arange(len(steps), device=notebook.device), *tensors)
    notebook.require_unread()
    return result


class _Columns(Recorder):
    """A `Notebook` that gives each number which follows from `step.t` as a row of its column.

    Attributes:
        place: The row, which `vmap` maps.
    """

    def __init__(self, steps: range, device: torch.device) -> None:
        super().__init__(device)
        self.is_for_gradients = False
        self.steps = steps
        self.place: Tensor | None = None

    def timed(self, entry: Entry, value: Scalar, dtype: torch.dtype | None) -> Tensor:
        if self.place is None:
            raise Unsupported("the function looks at step.t")
        wanted = (entry, torch.tensor(value, dtype=dtype).dtype)
        (column,) = TimeExpressions(self.time_expressions().lines, (wanted,)).columns(
            self.steps, self.device
        )
        return column.index_select(0, self.place[None])[0]

    def require_unread(self) -> None:
        """Refuse a result that holds for the first step alone."""
        if self.has_read_t:
            raise Unsupported(HOST_READ_MESSAGE)
