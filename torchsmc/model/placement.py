"""Remembers where `model.to(device)` has moved a model, which may hold no tensor to show it."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import Module

_MARKER = "_placement"  # An empty tensor. It is no buffer, so that `state_dict` does not change.


def record_move(model: Module, convert: Callable[[Tensor], Tensor]) -> None:
    """Note the device to which `convert` takes the model's tensors."""
    marker = convert(vars(model).get(_MARKER, torch.empty(0, device="cpu")))
    if marker.is_cpu:
        vars(model).pop(_MARKER, None)
    else:
        vars(model)[_MARKER] = marker


def moved_to(model: Module) -> torch.device | None:
    """Return the accelerator to which the model was moved, or None."""
    marker = vars(model).get(_MARKER)
    return None if marker is None else marker.device
