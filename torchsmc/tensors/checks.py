"""Checks of the arguments that many functions share."""

import importlib
import numbers
import operator
import os
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import SupportsIndex, cast

import torch

from .torch_compat import has_values

# Decorators and context managers put frames of PyTorch and of contextlib among our own.
_NOT_THE_CALLER = (
    str(Path(__file__).parents[1]) + os.sep,
    str(Path(torch.__file__).parent) + os.sep,
    contextmanager.__code__.co_filename,
)
_WITHHELD: ContextVar[tuple[tuple[type[Warning], list[str]], ...]] = ContextVar(
    "withheld", default=()
)


def check_count(name: str, value: object, least: int = 1) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    whole = operator.index(cast(SupportsIndex, value))
    if whole < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return whole


def check_fraction(name: str, value: object) -> float:
    """`value` as a float from 0 to 1, or an error that names the argument."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a fraction from 0 to 1, got {value!r}")
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a `value` that is not among `choices`, listing them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")


def check_memory(num_bytes: int, like: torch.Tensor, what: str, way_out: str) -> None:
    """Refuse at once something larger than all the memory of the device that holds `like`."""
    if not has_values(like):
        return
    if like.is_cuda:
        total = torch.cuda.get_device_properties(like.device).total_memory
    elif hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        return
    if num_bytes > total:
        raise ValueError(
            f"{what} needs {num_bytes / 1e9:,.1f} GB of memory, and {like.device} has "
            f"{total / 1e9:,.1f} GB. {way_out}"
        )


def import_optional(module: str, extra: str) -> ModuleType:
    """Import a package that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}: pip install 'torchsmc[{extra}]' "
            f"(in a clone, pip install '.[{extra}]')"
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside torchsmc and PyTorch."""
    for kind, heard in _WITHHELD.get():
        if category is kind:
            heard.append(message)
            return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_NOT_THE_CALLER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def capture_warnings(category: type[Warning]) -> Iterator[list[str]]:
    """Gather what `warn` would say in this category, and say none of it.

    Unlike `warnings.catch_warnings`, it leaves other threads alone, and does not make Python
    forget which warnings it has shown.
    """
    heard: list[str] = []
    token = _WITHHELD.set(((category, heard), *_WITHHELD.get()))
    try:
        yield heard
    finally:
        _WITHHELD.reset(token)
