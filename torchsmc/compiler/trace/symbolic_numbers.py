"""The stand-in for a Python number that changes from step to step.

One that follows from `step.t` alone is an entry of a `Timetable`, so it has Python's own types and
rounding. One that a function of `math` took out of a tensor is worked out in the graph, in float64
as Python would. Where either reaches PyTorch, it takes the dtype that a plain number would.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from ...data.step_index import overload
from ...tensors.context import widest_float
from ..errors import Unsupported
from .time_expressions import Scalar, TimeOperation, TimeValue

MATH = (
    *("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "log1p", "expm1", "atan", "pow"),
    *("sinh", "cosh", "log2", "log10", "erf", "erfc", "lgamma", "asin", "acos", "atan2", "hypot"),
)
"""The functions of `math` that a trace follows. PyTorch has each by the same name."""

_ON_TENSORS: dict[object, Callable[..., Tensor]] = {
    **{getattr(math, name): getattr(torch, name) for name in (*MATH, "floor", "ceil", "trunc")},
    **{
        getattr(operator, name): getattr(operator, name)
        for name in "add sub mul truediv floordiv mod pow neg pos abs lt le gt ge eq ne".split()  # noqa: SIM905
    },
    operator.and_: torch.logical_and,
    operator.or_: torch.logical_or,
}


class Notebook(Protocol):
    """Where a trace keeps what is done with its numbers."""

    device: torch.device

    def record_time_operation(self, line: TimeOperation) -> TimeValue:
        """Add a line to the timetable."""

    def add_time_input(self, entry: TimeValue, value: Scalar, dtype: torch.dtype | None) -> Tensor:
        """A new input of the graph."""

    def note_read(self, origin: TimeValue | Tensor) -> None:
        """Python has taken the value itself."""


class Number:
    """It passes for the type of its `value`, which came from `origin`."""

    __slots__ = ("notebook", "origin", "value")

    def __init__(self, value: Scalar, origin: TimeValue | Tensor, notebook: Notebook) -> None:
        self.value = value
        self.origin = origin
        self.notebook = notebook

    def as_tensor(self, dtype: torch.dtype | None = None) -> Tensor:
        """With no dimensions. By default it has the dtype that `torch.tensor` gives."""
        if isinstance(self.origin, TimeValue):
            return self.notebook.add_time_input(self.origin, self.value, dtype)
        return self.origin.to(dtype or torch.result_type(self.value, self.value))  # type: ignore[arg-type]

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.value)

    @classmethod
    def __torch_function__(cls, *_: object, **__: object) -> None:
        raise Unsupported("the model keeps step.t from one call to another")

    def __array_ufunc__(
        self, function: np.ufunc, how: str, *operands: object, **options: object
    ) -> object:
        if how == "__call__" and not options and all(isinstance(x, Scalar) for x in operands):
            return apply(function, *operands)
        return getattr(function, how)(*map(_read, operands), **options)

    def __getattr__(self, name: str) -> object:
        found = getattr(self.value, name)
        self.notebook.note_read(self.origin)
        return found


def apply(function: Callable[..., Any], *operands: Any) -> object:
    """`function` of some numbers, at least one of them a `Number`."""
    if any(isinstance(x, Tensor) for x in operands):
        return NotImplemented
    numbers = [x for x in operands if type(x) is Number]
    is_timed = all(isinstance(x.origin, TimeValue) for x in numbers)
    in_graph = function in _ON_TENSORS and (function is not _LOG or len(operands) == 1)
    if not all(isinstance(x, Scalar) for x in operands) or not (is_timed or in_graph):
        return function(*map(_read, operands))
    notebook = numbers[0].notebook
    value = function(*(x.value if type(x) is Number else x for x in operands))
    if is_timed:
        entries = (cast(TimeValue, x.origin) if type(x) is Number else x for x in operands)
        return Number(
            value, notebook.record_time_operation(TimeOperation(function, tuple(entries))), notebook
        )
    wide = widest_float(notebook.device)
    tensors = (
        x.as_tensor(wide) if type(x) is Number else torch.tensor(x, dtype=wide) for x in operands
    )
    return Number(value, _ON_TENSORS[function](*tensors), notebook)


def _read(x: Any) -> Any:
    if type(x) is not Number:
        return x
    x.notebook.note_read(x.origin)
    return x.value


def _reading(function: Callable[..., object]) -> Callable[..., object]:
    return lambda self, *rest: function(_read(self), *rest)


def _following(function: Callable[..., object]) -> Callable[..., object]:
    return lambda *operands: apply(function, *operands)


_LOG = math.log  # With a base it has no twin in PyTorch.
_SPECIAL_METHODS = {
    **{f.__name__: _reading(f) for f in (bool, int, float, hash, repr, str, format)},
    **{f.__name__: _following(f) for f in (round, math.floor, math.ceil, math.trunc)},
    "index": _reading(operator.index),
    "divmod": lambda self, other: (self // other, self % other),
}
overload(Number, apply)
for _name, _method in _SPECIAL_METHODS.items():
    setattr(Number, f"__{_name}__", _method)
