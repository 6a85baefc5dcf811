"""A program makes a new filter in each call, and each would give the same warnings again."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar
from weakref import WeakKeyDictionary

from pyro.infer import ELBO, SVI, Predictive
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from ..errors import CompileWarning, DegeneracyWarning
from ..tensors.checks import capture_warnings, warn
from .detached_params import frames

P = ParamSpec("P")
T = TypeVar("T")

_KINDS = (CompileWarning, DegeneracyWarning, UserWarning)
_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")
_SAID: WeakKeyDictionary[object, set[str]] = WeakKeyDictionary()


def once_each(function: Callable[P, T]) -> Callable[P, T]:
    """Give each warning of a call once, and not at all if the inference now running has had it.

    Warnings that differ only in their numbers count as one.
    """

    @wraps(function)
    def quieter(*args: P.args, **kwargs: P.kwargs) -> T:
        heard: dict[type[Warning], list[str]] = {}
        try:
            with ExitStack() as stack:
                heard = {kind: stack.enter_context(capture_warnings(kind)) for kind in _KINDS}
                return function(*args, **kwargs)
        finally:
            if any(heard.values()):
                _say_new(heard)

    return quieter


def _say_new(heard: dict[type[Warning], list[str]]) -> None:
    inference = _outermost_inference()
    said = set() if inference is None else _SAID.setdefault(inference, set())
    for kind, messages in heard.items():
        for message in messages:
            if (gist := _NUMBER.sub("", message)) not in said:
                warn(message, kind)
                said.add(gist)


def _outermost_inference() -> object:
    ours = ("pyro.infer.", "torchsmc.pyro.")
    owners = (
        frame.f_locals.get("self")
        for frame in frames()
        if frame.f_globals.get("__name__", "").startswith(ours)
    )
    found = [x for x in owners if isinstance(x, SVI | ELBO | MCMCKernel | Predictive)]
    return found[-1] if found else None
