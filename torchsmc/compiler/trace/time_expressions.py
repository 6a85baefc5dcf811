"""The Python arithmetic that a model does on `step.t`, recorded so that it can be replayed."""

from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..errors import Unsupported

Scalar: TypeAlias = int | float | np.number | np.bool_


class TimeValue(NamedTuple):
    """A reference to a recorded value: 0 is `step.t`, and i + 1 is the result of operation i."""

    position: int


class TimeOperation(NamedTuple):
    """One operation, on Python numbers and earlier values."""

    function: Callable[..., Scalar]
    operands: tuple[Scalar | TimeValue, ...]


class TimeExpressions(NamedTuple):
    """The inputs of a graph that are functions of `step.t`.

    Attributes:
        operations: In order. Python runs each once a step, as in an eager run.
        inputs: For each input, the reference to its value and the dtype in which PyTorch takes it.
    """

    operations: tuple[TimeOperation, ...]
    inputs: tuple[tuple[TimeValue, torch.dtype], ...]

    def at(self, t: int) -> list[Scalar]:
        """Return the inputs at step `t`. This raises whatever the model's own arithmetic would."""
        values: list[Scalar] = [t]
        for function, operands in self.operations:
            values.append(
                function(*[values[x.position] if type(x) is TimeValue else x for x in operands])
            )
        for entry, dtype in self.inputs:
            if not dtype.is_floating_point and isinstance(
                values[entry.position], float | np.floating
            ):
                raise Unsupported("a number that follows from step.t is an int at some steps only")
        return [values[entry.position] for entry, _ in self.inputs]

    def columns(self, steps: Iterable[int], device: torch.device) -> list[Tensor]:
        """Return each input as a tensor with one entry for each of `steps`."""
        by_input = zip(*map(self.at, steps), strict=True) if self.operations or self.inputs else ()
        return [
            torch.tensor(values, dtype=dtype, device=device)
            for values, (_, dtype) in zip(by_input, self.inputs, strict=True)
        ]
