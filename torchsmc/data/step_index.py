"""A `step.t` whose comparisons `torch.where` accepts, as it does not accept a `bool`.

Only a model that fails with a plain `int` is given one.
"""

import operator
from collections.abc import Callable
from typing import Any

import torch

ARITHMETIC = (
    *("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"),
    *("and", "or", "xor", "lshift", "rshift"),
)
COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")


def overload(kind: type, apply: Callable[..., Any]) -> None:
    """Give `kind` the operators of a number, each as `apply(function, *operands)`."""

    def define(name: str, function: Callable[..., Any], order: int = 1) -> None:
        setattr(kind, f"__{name}__", lambda *operands: apply(function, *operands[::order]))

    for name in (*ARITHMETIC, *COMPARISONS, "neg", "pos", "abs", "invert"):
        define(name, getattr(operator, f"__{name}__"))
    for name in ARITHMETIC:
        define(f"r{name}", getattr(operator, f"__{name}__"), -1)


class Whole(int):
    """An `int` that stays one of these through arithmetic."""


class _Real(float):
    pass


class _Truth(int):
    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def plain(value: Any) -> Any:
            if type(value) in (tuple, list):
                return type(value)(map(plain, value))
            return bool(value) if isinstance(value, cls) else value

        args, kwargs = plain(args), {name: plain(x) for name, x in (kwargs or {}).items()}
        if func.__name__ == "where":
            place = 0 if func is torch.where else 1
            if len(args) > place and isinstance(args[place], bool):
                args = (*args[:place], torch.tensor(args[place]), *args[place + 1 :])
        return func(*args, **kwargs)


_KINDS: dict[type, type] = {int: Whole, float: _Real, bool: _Truth}
_PLAIN: dict[type, Callable[[Any], Any]] = {
    Whole: int.__int__,
    _Real: float.__float__,
    _Truth: bool,
}


def _apply(function: Callable[..., Any], *operands: Any) -> Any:
    result = function(*(_PLAIN[type(x)](x) if type(x) in _PLAIN else x for x in operands))
    return _KINDS[type(result)](result) if type(result) in _KINDS else result


for _kind in _PLAIN:
    overload(_kind, _apply)
