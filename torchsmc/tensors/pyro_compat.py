"""Every private name of Pyro's that is read, for whose sake `pyproject.toml` bounds its version.

This module never imports Pyro: a model that has sites has already done so. The methods that a
subclass of one of Pyro's classes overrides, such as a handler's, stay with the subclass.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from types import FrameType
from typing import Any

from torch import Tensor
from torch.nn import Module

from ..errors import ModelError

_RUNTIME = "pyro.poutine.runtime"


def is_pyro_imported() -> bool:
    """Return whether Pyro has been imported. If not, no method can have a site."""
    return _RUNTIME in sys.modules


def handler_stack() -> list[Any]:
    """Return Pyro's own list of the active handlers, outermost first."""
    return sys.modules[_RUNTIME]._PYRO_STACK


def restart_plate_dims() -> Callable[[], None] | None:
    """Make new plates count their dimensions from -1 again.

    Returns:
        The function that undoes this, or None if no plate is open.
    """
    allocator = sys.modules[_RUNTIME]._DIM_ALLOCATOR
    if not allocator._stack:
        return None
    outer = dict(vars(allocator))
    allocator.allocate = partial(_allocate, allocator, allocator._stack)
    allocator._stack = []

    def undo() -> None:
        vars(allocator).clear()
        vars(allocator).update(outer)

    return undo


def _allocate(allocator: Any, outer: list[str | None], name: str, dim: int | None) -> int:
    """Allocate the dimension of a model's plate. Raise if it collides with an outer plate."""
    holder = outer[-1 - dim] if dim is not None and 0 < -dim <= len(outer) else None
    if name in outer or holder is not None:
        how = "has that name too" if name in outer else f"holds dim={dim} for {holder!r}"
        advice = "Rename one of them." if name in outer else "Leave dim= out of the model's plate."
        raise ModelError(
            f"the model's plate {name!r} collides with a plate of the Pyro program around it, "
            f"which {how}. {advice}"
        )
    return type(allocator).allocate(allocator, name, dim)


def find_caller(frame: FrameType) -> tuple[FrameType, bool]:
    """Return the nearest frame outside Pyro's primitives, and whether it passed `obs_mask=`."""
    has_obs_mask = False
    while frame.f_back and frame.f_globals.get("__name__") in (_RUNTIME, "pyro.primitives"):
        has_obs_mask |= frame.f_code.co_name == "_masked_observe"
        frame = frame.f_back
    return frame, has_obs_mask


def is_guessing_plate_nesting(frame: FrameType) -> bool:
    """Return whether a frame is that in which an ELBO runs a program to count its plates."""
    return frame.f_code.co_name == "_guess_max_plate_nesting"


def is_deterministic(message: Mapping[str, Any]) -> bool:
    """Return whether a sample message comes from `pyro.deterministic`."""
    return bool(message["infer"].get("_deterministic"))


def enumerated_dim(message: Mapping[str, Any]) -> int:
    """Return the batch dimension in which a site is enumerated, which is negative, or else 0."""
    return int(message["infer"].get("_enumerate_dim") or 0)


def draws_plate_indices(distribution: object) -> bool:
    """Return whether a site's distribution is the one that gives a plate its indices."""
    return type(distribution).__name__ == "_Subsample"


def mask_of(distribution: object) -> Tensor | bool | None:
    """Return the mask of Pyro's `MaskedDistribution`, or None for any other distribution."""
    if type(distribution).__name__ != "MaskedDistribution":
        return None
    return getattr(distribution, "_mask", None)


def lazy_attributes(module: Module) -> list[str]:
    """Return the names of the `PyroSample`s and `PyroParam`s that have been set on a module."""
    return [*vars(module).get("_pyro_samples", ()), *vars(module).get("_pyro_params", ())]


def sampling_once(module: Module) -> AbstractContextManager[object]:
    """Return a context in which a `PyroModule` samples each of its attributes only once."""
    return vars(module).get("_pyro_context") or nullcontext()
