"""Gives each warning once in an inference, though a program makes a new filter in each call."""

import re
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

from pyro.infer import ELBO, SVI, Predictive
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel

from ..errors import CompileWarning, DegeneracyWarning
from ..tensors.warn import WarningLog, capture_warnings, warning_log_of
from .detached_params import frames

P = ParamSpec("P")
T = TypeVar("T")

_CATEGORIES = (CompileWarning, DegeneracyWarning, UserWarning)
_NUMBER = re.compile(r"-?\d[\d.,]*(e[-+]?\d+)?")


def once_each(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function so that it skips the warnings that the running inference has given.

    Warnings that differ only in their numbers count as the same.
    """

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        captured: dict[type[Warning], list[str]] = {}
        try:
            with ExitStack() as stack:
                for category in _CATEGORIES:
                    captured[category] = stack.enter_context(capture_warnings(category))
                return function(*args, **kwargs)
        finally:
            if any(captured.values()):
                _issue_new(captured)

    return wrapper


def _issue_new(captured: dict[type[Warning], list[str]]) -> None:
    inference = _outermost_inference()
    warned = WarningLog() if inference is None else warning_log_of(inference)
    for category, messages in captured.items():
        for message in messages:
            warned.warn_once(_NUMBER.sub("", message), message, category)


def _outermost_inference() -> object:
    """Return the outermost SVI, ELBO, MCMC kernel or Predictive on the call stack, or None."""
    packages = ("pyro.infer.", "torchsmc.pyro.")
    owners = (
        frame.f_locals.get("self")
        for frame in frames()
        if frame.f_globals.get("__name__", "").startswith(packages)
    )
    found = [x for x in owners if isinstance(x, SVI | ELBO | MCMCKernel | Predictive)]
    return found[-1] if found else None
