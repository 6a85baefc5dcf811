"""The global settings under which a model runs, restored whatever happens inside."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext

import torch
from torch.distributions import Distribution

from .global_lock import global_lock, override_global
from .torch_compat import validation_enabled

HOST = "cpu"


def is_host(device: torch.device) -> bool:
    """Whether values can be read for nothing, sums run in order, and float64 is cheap."""
    return device.type == HOST


def set_validation(enabled: bool) -> AbstractContextManager[None]:
    """Turn the validation of distributions on or off."""
    return override_global(validation_enabled, Distribution.set_default_validate_args, enabled)


@contextmanager
def full_precision() -> Iterator[None]:
    """Switch off a caller's autocast and TF32, which round matrix products to a few digits."""
    with ExitStack() as stack:
        if torch.backends.cuda.matmul.fp32_precision == "tf32":
            stack.enter_context(_without_tf32())
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


@contextmanager
def _without_tf32() -> Iterator[None]:
    """PyTorch has an old switch and a new one, and refuses to read the old once they disagree."""
    matmul = torch.backends.cuda.matmul
    with global_lock(), ExitStack() as stack:
        for backend in (matmul, torch.backends.mkldnn.matmul):  # type: ignore[attr-defined]
            stack.callback(setattr, backend, "fp32_precision", backend.fp32_precision)
        try:
            stack.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
            torch.set_float32_matmul_precision("highest")
        except RuntimeError:
            matmul.fp32_precision = "ieee"
        yield


@contextmanager
def model_context(dtype: torch.dtype, device: torch.device) -> Iterator[None]:
    """Make plain numbers tensors of this dtype and device, with no validation or autocast."""
    with override_global(torch.get_default_dtype, torch.set_default_dtype, dtype):
        placement = nullcontext() if device == torch.get_default_device() else device
        with placement, set_validation(False), full_precision():
            yield


def widest_float(device: torch.device) -> torch.dtype:
    """float64 where the device has it."""
    return torch.float32 if device.type == "mps" else torch.float64
