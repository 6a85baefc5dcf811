"""Calls a model's `initial`, which may or may not take a step."""

import inspect
from types import FunctionType, MethodType
from typing import Any

from ..data.step import Step


def call_initial(model: Any, step: Step) -> Any:
    """Return `model.initial(step)`, or `model.initial()` if it takes no step."""
    return model.initial(step) if takes_step(model.initial) else model.initial()


def takes_step(initial: Any) -> bool:
    """Return whether the first argument of `initial` has no default, or is `step=None`."""
    function = initial.__func__ if (is_bound := isinstance(initial, MethodType)) else initial
    is_plain = isinstance(function, FunctionType) and not hasattr(function, "__wrapped__")
    if is_plain and not function.__defaults__:  # `inspect` is slow, and some models ask often.
        return function.__code__.co_argcount > is_bound
    try:
        parameters = inspect.signature(getattr(initial, "forward", initial)).parameters.values()
    except (TypeError, ValueError):  # Some callables, such as built-ins, have no signature.
        return False
    first = next(iter(parameters), None)
    if first is None or first.kind not in (first.POSITIONAL_ONLY, first.POSITIONAL_OR_KEYWORD):
        return False
    return first.default is first.empty or (first.name == "step" and first.default is None)
