"""Evaluates a function of one step at many steps at once, without a graph or a Python loop."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import TypeVar

import torch
from torch import Tensor

from ...data.series import Series, Step
from ...tensors.func_transforms import GradTrackingMode, without_vmap_fallback
from ...tensors.pytree import find_instances, map_instances, replace_instances
from ..errors import HOST_READ_MESSAGE, Unsupported, errors_as_unsupported
from .function_rewrites import FunctionRewriter
from .recorder import Recorder
from .symbolic_numbers import TracedNumber
from .time_expressions import Scalar, TimeExpressions, TimeValue
from .tracer import patch_functions

Rows = TypeVar("Rows")
Result = TypeVar("Result")


def map_over_steps(
    function: Callable[[Rows, Step], Result],
    rows: Rows,
    series: Series,
    which: Tensor | slice,
    randomness: str = "error",
) -> list[Result]:
    """Evaluate `function(row, step)` at some rows of a series, vectorised if possible.

    Args:
        function: Returns a pytree of tensors, and accepts any leading dimensions in `row`.
        rows: A pytree of tensors, with a row for each step.
        series: The series.
        which: The index that selects the steps among its rows.
        randomness: As for `torch.func.vmap`.

    Returns:
        A list of one result with time as its first dimension or, if the function could not be
        vectorised, of one result for each step.
    """
    positions = range(len(series))[which] if isinstance(which, slice) else which.tolist()
    every_t = series.data.steps
    steps = map_instances(lambda x: x[which], series.stacked_steps()._replace(t=None))
    ts = [every_t[row] for row in positions]
    # An error of the model's own is suppressed here, and raised by the loop below.
    mapped = partial(_mapped, randomness=randomness)
    for strategy in (mapped,) if find_instances(steps) else (_directly, mapped):
        with suppress(Unsupported), errors_as_unsupported():
            return [strategy(function, rows, ts, steps)]
    return [
        function(map_instances(itemgetter(position), rows), series.step(row))
        for position, row in enumerate(positions)
    ]


def _directly(
    function: Callable[[Rows, Step], Result], rows: Rows, ts: Sequence[int], steps: Step
) -> Result:
    """Treat time as one more leading dimension, for a function that ignores the step."""
    recorder = _VmapRecorder(ts, find_instances(rows)[0].device)
    result = function(rows, Step(TracedNumber(ts[0], TimeValue(0), recorder)))
    recorder.require_unread()
    return result


def _mapped(
    function: Callable[[Rows, Step], Result],
    rows: Rows,
    ts: Sequence[int],
    steps: Step,
    randomness: str,
) -> Result:
    """Map the function over time with `vmap`, keeping `step.t` symbolic."""
    tensors = find_instances((rows, steps))
    recorder = _VmapRecorder(ts, tensors[0].device)

    def at(position: Tensor, *row_tensors: Tensor) -> Result:
        recorder.position = position
        row, step = replace_instances((rows, steps), row_tensors)
        with GradTrackingMode(), patch_functions(recorder), FunctionRewriter(recorder):
            return function(row, step._replace(t=TracedNumber(ts[0], TimeValue(0), recorder)))

    with without_vmap_fallback():
        positions = torch.arange(len(ts), device=recorder.device)
        result = torch.func.vmap(at, randomness=randomness)(positions, *tensors)
    recorder.require_unread()
    return result


class _VmapRecorder(Recorder):
    """A recorder that computes each function of `step.t` for all steps, and indexes into that.

    Attributes:
        position: The index among the steps, which `vmap` maps over.
    """

    def __init__(self, steps: Sequence[int], device: torch.device) -> None:
        super().__init__(device)
        self.is_for_gradients = False
        self.steps = steps
        self.position: Tensor | None = None

    def add_time_input(self, entry: TimeValue, value: Scalar, dtype: torch.dtype | None) -> Tensor:
        if self.position is None:
            raise Unsupported("the function looks at step.t")
        wanted = (entry, torch.tensor(value, dtype=dtype).dtype)
        (column,) = TimeExpressions(self.time_expressions().operations, (wanted,)).columns(
            self.steps, self.device
        )
        return column.index_select(0, self.position[None])[0]

    def require_unread(self) -> None:
        """Raise `Unsupported` if Python read `step.t`: the result holds for one step only."""
        if self.has_read_t:
            raise Unsupported(HOST_READ_MESSAGE)
