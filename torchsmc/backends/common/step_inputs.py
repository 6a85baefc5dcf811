"""Packs the numbers that a program reads at each step: y, its mask, inputs and functions of t."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir.step_layout import SUBSTEP_COUNTER
from ...compiler.trace.time_expressions import TimeExpressions
from ...data.series import Observation, Series, Step
from ...tensors.pytree import find_instances

FLOAT64_INTEGER_LIMIT = 2**53
"""A program holds integers in float64, so they must stay below this."""

_TOO_LARGE = "the model has an integer of 2^53 or more, such as a time in nanoseconds"


class StepInputs(NamedTuple):
    """The inputs of a range of steps, as one float64 row for each step.

    Attributes:
        numbers: `(steps, width)`.
        parts: For each tensor of the observation and the inputs, a view with that tensor's shape.
        time_values: A view of the last columns, which hold the values of the expressions in t.
    """

    numbers: np.ndarray
    parts: list[np.ndarray]
    time_values: np.ndarray


def pack_step_inputs(
    y: Observation, step: Step, time_expressions: TimeExpressions, used: Iterable[int]
) -> StepInputs:
    """Pack stacked observations and inputs, where `step.t` is a range.

    The expressions in t are evaluated only for the rows in `used`.
    """
    tensors = find_instances((y, step))
    require_exact_integers(tensors)
    sizes = [math.prod(x.shape[1:]) for x in tensors]
    numbers = np.zeros((len(step.t), sum(sizes) + len(time_expressions.inputs)))
    parts = []
    column = 0
    for tensor, size in zip(tensors, sizes, strict=True):
        parts.append(numbers[:, column : column + size].reshape(tensor.shape))
        parts[-1][...] = tensor.numpy(force=True)
        column += size
    step_inputs = StepInputs(numbers, parts, numbers[:, column:])
    if time_expressions.operations or time_expressions.inputs:
        for row in used:
            fill_time_values(step_inputs, row, time_expressions, step.t[row])
    return step_inputs


def fill_time_values(
    step_inputs: StepInputs, row: int, time_expressions: TimeExpressions, t: int
) -> None:
    """Evaluate the expressions in t for one row."""
    values = time_expressions.at(t)
    for value, (_, dtype) in zip(values, time_expressions.inputs, strict=True):
        if dtype is torch.int64 and abs(int(value)) >= FLOAT64_INTEGER_LIMIT:
            raise Unsupported(_TOO_LARGE)
    step_inputs.time_values[row] = values


def row_counters(series: Series) -> np.ndarray:
    """Return the counter that seeds each row of a series. See `SUBSTEP_COUNTER`."""
    if (grid := series.data.grid) is None:
        return series.data.start + np.arange(len(series), dtype=np.int64)
    return (grid.t + SUBSTEP_COUNTER * grid.remaining).numpy(force=True)


def require_exact_integers(tensors: Sequence[Tensor]) -> None:
    """Raise `Unsupported` for integers that float64 would round."""
    for x in tensors:
        if (
            x.dtype is torch.int64
            and x.numel()
            and max(-int(x.min()), int(x.max())) >= FLOAT64_INTEGER_LIMIT
        ):
            raise Unsupported(_TOO_LARGE)
