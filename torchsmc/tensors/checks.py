"""Argument checks that many functions share."""

import importlib
import math
import numbers
import operator
import os
from collections.abc import Collection
from types import ModuleType
from typing import SupportsIndex, cast

import torch
from torch import Tensor

from .torch_compat import has_values

_MAX_SERIAL_NUMEL = 4096  # `equal` is the cheapest call, but is not vectorised.


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int of at least `least`, or raise an error that names the argument."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    integer = operator.index(cast(SupportsIndex, value))
    if integer < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return integer


def check_fraction(name: str, value: object) -> float:
    """Return `value` as a float from 0 to 1, or raise an error that names the argument."""
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a fraction from 0 to 1, got {value!r}")
    return float(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise a `ValueError` that lists `choices`, unless `value` is one of them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(map(repr, choices))}")


def total_memory(like: torch.Tensor) -> float:
    """Return the bytes of memory of the device of `like`, or infinity if that is unknown."""
    if not has_values(like):
        return math.inf
    if like.is_cuda:
        return torch.cuda.get_device_properties(like.device).total_memory
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def check_memory(num_bytes: int, like: torch.Tensor, what: str, advice: str) -> None:
    """Raise a `ValueError` if `num_bytes` exceeds the total memory of the device of `like`.

    The message says that `what` needs the memory, and ends with `advice`.
    """
    total = total_memory(like)
    if num_bytes > total:
        raise ValueError(
            f"{what} needs {num_bytes / 1e9:,.1f} GB of memory, and {like.device} has "
            f"{total / 1e9:,.1f} GB. {advice}"
        )


def import_optional(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the `extra` to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.split('.')[0]}: pip install 'torchsmc[{extra}]' "
            f"(in a clone, pip install '.[{extra}]')"
        ) from error


def has_nan(values: Tensor) -> bool:
    """Return whether any value is NaN. This synchronises with the device."""
    if values.numel() <= _MAX_SERIAL_NUMEL:
        return not values.equal(values)
    return math.isnan(values.detach().amax().item())
