"""Checks of the arguments that many functions share."""

import importlib
import numbers
import operator
import os
import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from .private import has_values

_PACKAGE = str(Path(__file__).parents[1]) + os.sep


def count(name: str, value: Any, least: int = 1) -> int:
    """`value` as an int, or an error that names the argument."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return operator.index(value)


def fraction(name: str, value: Any) -> float:
    """`value` as a float from 0 to 1, or an error that names the argument."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a fraction from 0 to 1, got {value!r}")
    return float(value)


def choice(name: str, value: Any, choices: Any) -> None:
    """Refuse a `value` that is not among `choices`, listing them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")


def fits_in_memory(num_bytes: int, like: torch.Tensor, what: str, way_out: str) -> None:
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


def optional(module: str, extra: str) -> ModuleType:
    """Import a package that comes with an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}: pip install 'torchsmc[{extra}]' "
            f"(in a clone, pip install '.[{extra}]')"
        ) from error


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn, pointing at the first caller outside torchsmc."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
