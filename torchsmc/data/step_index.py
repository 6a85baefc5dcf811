"""The stand-in for `step.t`, and for the Python numbers that a model computes from it.

A model normally gets a plain `int`. It gets a `StepNumber` where the arithmetic on it has to be
followed: in a trace, which records it, and in an eager run of a model that passes a comparison such
as `step.t < 5` to `torch.where`, which does not accept a `bool`.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch

from ..tensors.pytree import map_instances

_BINARY = (
    *("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"),
    *("and", "or", "xor", "lshift", "rshift"),
)
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_UNARY = ("neg", "pos", "abs", "invert")


class StepNumber:
    """A number whose operators all go through `apply`, and so give another `StepNumber`."""

    __slots__ = ()

    @staticmethod
    def apply(function: Callable[..., Any], *operands: Any) -> Any:
        """Return `function(*operands)`, where at least one operand is a `StepNumber`."""
        result = function(*map(_plain, operands))
        return _EAGER_TYPES[type(result)](result) if type(result) in _EAGER_TYPES else result


def _define_operator(name: str, function: Callable[..., Any], reflected: bool = False) -> None:
    def method(self: StepNumber, *others: Any) -> Any:
        operands = (*others, self) if reflected else (self, *others)
        return self.apply(function, *operands)

    setattr(StepNumber, f"__{name}__", method)


for _name in (*_BINARY, *_COMPARISONS, *_UNARY):
    _define_operator(_name, getattr(operator, f"__{_name}__"))
for _name in _BINARY:
    _define_operator(f"r{_name}", getattr(operator, f"__{_name}__"), reflected=True)


class StepIndex(StepNumber, int):
    """`step.t` in an eager run. It is a true `int` too, since libraries written in C demand one."""


class _StepFloat(StepNumber, float):
    """A real number computed from a `StepIndex`."""


class _StepBool(StepNumber, int):
    """The result of comparing a `StepIndex`. PyTorch's functions receive it as a `bool`."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_instances(bool, (args, kwargs or {}), cls)
        if func.__name__ == "where":
            at = 0 if func is torch.where else 1
            if len(args) > at and isinstance(args[at], bool):
                args = (*args[:at], torch.tensor(args[at]), *args[at + 1 :])
        return func(*args, **kwargs)


_EAGER_TYPES: dict[type, type] = {int: StepIndex, float: _StepFloat, bool: _StepBool}
_TO_PLAIN: dict[type, Callable[[Any], Any]] = {
    StepIndex: int.__int__,
    _StepFloat: float.__float__,
    _StepBool: bool,
}


def _plain(x: Any) -> Any:
    return _TO_PLAIN[type(x)](x) if type(x) in _TO_PLAIN else x
