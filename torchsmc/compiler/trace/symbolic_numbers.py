"""`step.t` in a trace, and the other Python numbers that change from step to step.

A number that depends on `step.t` alone is recorded in the `TimeExpressions`, so it keeps Python's
own types and rounding. A number that a function of `math` took from a tensor is computed in the
graph, in float64 as Python would. When either reaches PyTorch, it takes a plain number's dtype.
"""

import math
import operator
import sys
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np
import torch
from torch import Tensor

from ...data.step_index import StepNumber
from ...tensors.context import widest_float
from ..errors import Unsupported
from .site_names import only_names_sites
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


class NumberRecorder(Protocol):
    """What a `TracedNumber` needs of the recorder of a trace."""

    device: torch.device

    def record_time_operation(self, line: TimeOperation) -> TimeValue:
        """Record an operation on `step.t`, and return a reference to its result."""

    def add_time_input(self, entry: TimeValue, value: Scalar, dtype: torch.dtype | None) -> Tensor:
        """Make a recorded value an input of the graph, and return that input."""

    def note_read(self, origin: TimeValue | Tensor) -> None:
        """Record that Python read the value itself, as a branch does."""


class TracedNumber(StepNumber):
    """A number that records what is done with it. `isinstance` takes it for the type of `value`.

    It is not a true `int`, so that nothing can read its value unnoticed.

    Attributes:
        value: Its value at the traced step.
        origin: The recorded value or the tensor that it stands for.
    """

    __slots__ = ("origin", "recorder", "value")

    def __init__(self, value: Scalar, origin: TimeValue | Tensor, recorder: NumberRecorder) -> None:
        self.value = value
        self.origin = origin
        self.recorder = recorder

    @staticmethod
    def apply(function: Callable[..., Any], *operands: Any) -> Any:
        return apply_traced(function, *operands)

    def as_tensor(self, dtype: torch.dtype | None = None) -> Tensor:
        """Return it as a scalar tensor, by default of the dtype that `torch.tensor` gives."""
        if isinstance(self.origin, TimeValue):
            return self.recorder.add_time_input(self.origin, self.value, dtype)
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
            return apply_traced(function, *operands)
        return getattr(function, how)(*map(_read, operands), **options)

    def __getattr__(self, name: str) -> object:
        found = getattr(self.value, name)
        self.recorder.note_read(self.origin)
        return found


def apply_traced(function: Callable[..., Any], *operands: Any) -> object:
    """Return and record `function(*operands)`, where an operand is a `TracedNumber`."""
    if any(isinstance(x, Tensor) for x in operands):
        return NotImplemented
    numbers = [x for x in operands if type(x) is TracedNumber]
    is_timed = all(isinstance(x.origin, TimeValue) for x in numbers)
    in_graph = function in _ON_TENSORS and (function is not _LOG or len(operands) == 1)
    if not all(isinstance(x, Scalar) for x in operands) or not (is_timed or in_graph):
        return function(*map(_read, operands))
    recorder = numbers[0].recorder
    value = function(*(x.value if type(x) is TracedNumber else x for x in operands))
    if is_timed:
        entries = (cast(TimeValue, x.origin) if type(x) is TracedNumber else x for x in operands)
        return TracedNumber(
            value, recorder.record_time_operation(TimeOperation(function, tuple(entries))), recorder
        )
    wide = widest_float(recorder.device)
    tensors = (
        x.as_tensor(wide) if type(x) is TracedNumber else torch.tensor(x, dtype=wide)
        for x in operands
    )
    return TracedNumber(value, _ON_TENSORS[function](*tensors), recorder)


def _read(x: Any) -> Any:
    if type(x) is not TracedNumber:
        return x
    x.recorder.note_read(x.origin)
    return x.value


def _reading(function: Callable[..., object]) -> Callable[..., object]:
    return lambda self, *rest: function(_read(self), *rest)


def _naming(function: Callable[..., object], by_operator: bool = False) -> Callable[..., object]:
    """Return a method that counts as a read, unless its result only goes into a site's name."""

    def method(self: TracedNumber, *rest: object) -> object:
        is_name = only_names_sites(sys._getframe(1), by_operator)
        return function(self.value if is_name else _read(self), *rest)

    return method


def _following(function: Callable[..., object]) -> Callable[..., object]:
    return lambda *operands: apply_traced(function, *operands)


_LOG = math.log  # PyTorch has no logarithm to a given base.
_SPECIAL_METHODS = {
    "bool": lambda self: bool(_read(self != 0)),  # A branch reads no more than that.
    **{f.__name__: _reading(f) for f in (float, hash)},
    **{f.__name__: _naming(f) for f in (int, repr, str, format)},
    **{f.__name__: _following(f) for f in (round, math.floor, math.ceil, math.trunc)},
    "index": _naming(operator.index, by_operator=True),
    "divmod": lambda self, other: (self // other, self % other),
}
for _name, _method in _SPECIAL_METHODS.items():
    setattr(TracedNumber, f"__{_name}__", _method)
