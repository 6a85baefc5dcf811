"""The global settings under which a model runs, restored whatever happens inside."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch.distributions import Distribution

from .private import validation_enabled
from .streams import LOCK


@contextmanager
def validation(enabled: bool) -> Iterator[None]:
    """Turn the validation of distributions on or off."""
    before = validation_enabled()
    Distribution.set_default_validate_args(enabled)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@contextmanager
def settings(dtype: torch.dtype, device: torch.device) -> Iterator[None]:
    """Make plain numbers become tensors of this dtype and device, with validation off."""
    with LOCK:
        before = torch.get_default_dtype()
        placement = nullcontext() if device == torch.get_default_device() else device
        try:
            torch.set_default_dtype(dtype)
            with placement, validation(False):
                yield
        finally:
            torch.set_default_dtype(before)


def widest_float(device: torch.device) -> torch.dtype:
    """float64 where the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64
