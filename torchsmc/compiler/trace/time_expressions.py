"""The Python arithmetic that a model does on `step.t`, recorded so that it can be done again."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..errors import Unsupported

Scalar: TypeAlias = int | float | np.number | np.bool_


class Entry(NamedTuple):
    """Stands for a value of the timetable. Entry 0 is `step.t`, and entry i + 1 that of line i."""

    place: int


class Line(NamedTuple):
    """One operation, on plain numbers and earlier entries."""

    function: Callable[..., Scalar]
    operands: tuple[Scalar | Entry, ...]


class TimeExpressions(NamedTuple):
    """How some inputs of a graph follow from the step number.

    Attributes:
        lines: The operations, in order. Each is worked out once a step, by Python as eagerly.
        inputs: For each such input, its entry and the dtype in which PyTorch takes it.
    """

    lines: tuple[Line, ...]
    inputs: tuple[tuple[Entry, torch.dtype], ...]

    def at(self, t: int) -> list[Scalar]:
        """The inputs at a step. It raises what the model's own arithmetic would."""
        values: list[Scalar] = [t]
        for function, operands in self.lines:
            values.append(function(*[values[x.place] if type(x) is Entry else x for x in operands]))
        for entry, dtype in self.inputs:
            if not dtype.is_floating_point and isinstance(values[entry.place], float | np.floating):
                raise Unsupported("a number that follows from step.t is an int at some steps only")
        return [values[entry.place] for entry, _ in self.inputs]

    def columns(self, steps: Iterable[int], device: torch.device) -> list[Tensor]:
        """Each input, with a row for each of these steps."""
        by_input = zip(*map(self.at, steps), strict=True) if self.lines or self.inputs else ()
        return [
            torch.tensor(values, dtype=dtype, device=device)
            for values, (_, dtype) in zip(by_input, self.inputs, strict=True)
        ]
