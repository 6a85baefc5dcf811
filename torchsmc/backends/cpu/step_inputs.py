"""The numbers that a program fetches at each step: y, what is seen, inputs, and timed ones."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.nests import flatten
from ...compiler.trace.time_expressions import TimeExpressions
from ...data.series import Observation, Step

EXACT = 2**53
"""A program holds integers in float64, so they must stay below this."""

_TOO_LARGE = "the model has an integer of 2^53 or more, such as a time in nanoseconds"


class Rows(NamedTuple):
    """A row for each of some steps.

    Attributes:
        numbers: `(steps, width)`.
        parts: For each tensor of the observation and the inputs, a view in its shape.
        timed: A view of the numbers that follow from the step.
    """

    numbers: np.ndarray
    parts: list[np.ndarray]
    timed: np.ndarray


def rows_of(
    y: Observation, step: Step, time_expressions: TimeExpressions, used: Iterable[int]
) -> Rows:
    """From stacked steps, whose `t` is a range. The timetable is worked out for the rows `used`."""
    tensors = flatten((y, step))
    require_exact(tensors)
    sizes = [math.prod(x.shape[1:]) for x in tensors]
    numbers = np.zeros((len(step.t), sum(sizes) + len(time_expressions.inputs)))
    parts = []
    column = 0
    for tensor, size in zip(tensors, sizes, strict=True):
        parts.append(numbers[:, column : column + size].reshape(tensor.shape))
        parts[-1][...] = tensor.numpy(force=True)
        column += size
    rows = Rows(numbers, parts, numbers[:, column:])
    if time_expressions.lines or time_expressions.inputs:
        for row in used:
            fill_timed(rows, row, time_expressions, step.t[row])
    return rows


def fill_timed(rows: Rows, row: int, time_expressions: TimeExpressions, t: int) -> None:
    """Work out the timed numbers of one row."""
    values = time_expressions.at(t)
    for value, (_, dtype) in zip(values, time_expressions.inputs, strict=True):
        if dtype is torch.int64 and abs(int(value)) >= EXACT:
            raise Unsupported(_TOO_LARGE)
    rows.timed[row] = values


def require_exact(tensors: Sequence[Tensor]) -> None:
    """Refuse integers that float64 would round."""
    for x in tensors:
        if x.dtype is torch.int64 and x.numel() and max(-int(x.min()), int(x.max())) >= EXACT:
            raise Unsupported(_TOO_LARGE)
