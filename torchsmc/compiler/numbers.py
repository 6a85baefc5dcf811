"""`step.t` in a trace: a Python number that remembers how it follows from the step.

Arithmetic on it is Python's own, so it has Python's types and rounding. Where one reaches
PyTorch it becomes an input of the graph, which its rule fills in for each step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..data.clock import overload
from .refusals import Unsupported

_SCALARS = (int, float, np.number, np.bool_)


class Number:
    """It passes for the type of its `value`, which is `rule(t)`.

    `on_read` is called if Python takes the value itself, after which the trace is of one step only.
    """

    __slots__ = ("on_read", "rule", "value")

    def __init__(self, value: Any, rule: Callable[[int], Any], on_read: Callable[[], Any]) -> None:
        self.value, self.rule, self.on_read = value, rule, on_read

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.value)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise Unsupported("the model keeps step.t from one call to another")

    def __array_ufunc__(self, function: Any, how: str, *operands: Any, **options: Any) -> Any:
        if how == "__call__" and not options and all(isinstance(x, _SCALARS) for x in operands):
            return apply(function, *operands)
        return getattr(function, how)(*map(_read, operands), **options)

    def __getattr__(self, name: str) -> Any:
        found = getattr(self.value, name)
        self.on_read()
        return found


class Rule(NamedTuple):
    """An input that follows from the step number."""

    function: Callable[[int], Any]
    dtype: torch.dtype

    def column(self, steps: range, device: torch.device) -> Tensor:
        """Its value at each of these steps."""
        return torch.tensor([*map(self.function, steps)], dtype=self.dtype, device=device)


def apply(function: Callable[..., Any], *operands: Any) -> Any:
    """`function` of some numbers, at least one of them a `Number`."""
    if not all(isinstance(x, _SCALARS) for x in operands):
        return NotImplemented if Tensor in _bases(operands) else function(*map(_read, operands))
    rules = [x.rule if type(x) is Number else _fixed(x) for x in operands]
    value = function(*(x.value if type(x) is Number else x for x in operands))
    on_read = next(x.on_read for x in operands if type(x) is Number)
    if len(rules) == 2:
        left, right = rules
        return Number(value, lambda t: function(left(t), right(t)), on_read)
    return Number(value, lambda t: function(*[rule(t) for rule in rules]), on_read)


def _bases(operands: Any) -> set[type]:
    return {base for x in operands for base in type(x).__mro__}


def _fixed(value: Any) -> Callable[[int], Any]:
    return lambda t: value


def _read(x: Any) -> Any:
    if type(x) is not Number:
        return x
    x.on_read()
    return x.value


def _reading(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *rest: function(_read(self), *rest)


def _following(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: apply(function, *operands)


overload(Number, apply)
for _function in (bool, int, float, hash, repr, str, format):
    setattr(Number, f"__{_function.__name__}__", _reading(_function))
for _function in (round, math.floor, math.ceil, math.trunc):  # type: ignore[assignment]
    setattr(Number, f"__{_function.__name__}__", _following(_function))
Number.__index__ = _reading(lambda value: range(value, value + 1).start)  # type: ignore
Number.__divmod__ = lambda self, other: (self // other, self % other)  # type: ignore
