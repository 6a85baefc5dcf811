"""Context managers for the global PyTorch settings under which a model runs."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch.distributions import Distribution

from .global_lock import global_lock, override_global
from .rng_streams import Stream, use_stream
from .torch_compat import validation_enabled

T = TypeVar("T")

HOST = "cpu"
WITHOUT_FLOAT64 = ("mps",)
CUDA = "cuda"


def is_host(device: torch.device) -> bool:
    """Return whether `device` is the CPU.

    On the CPU, reading a value needs no synchronisation, sums run in order, and float64 is cheap.
    """
    return device.type == HOST


def is_cuda(device: torch.device) -> bool:
    """Return whether `device` is of the type that the CUDA kernel runs on."""
    return device.type == CUDA


@contextmanager
def set_variable(variable: ContextVar[T], value: T) -> Iterator[None]:
    """Give a context variable a value inside a `with` block."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def set_validation(enabled: bool) -> AbstractContextManager[None]:
    """Turn the argument validation of `torch.distributions` on or off inside a `with` block."""
    return override_global(validation_enabled, Distribution.set_default_validate_args, enabled)


@contextmanager
def full_precision() -> Iterator[None]:
    """Turn off the caller's autocast and TF32, which round matrix products to a few digits."""
    with ExitStack() as stack:
        if torch.backends.cuda.matmul.fp32_precision == "tf32":
            stack.enter_context(_without_tf32())
        for device_type in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device_type):
                stack.enter_context(torch.autocast(device_type, enabled=False))
        yield


@contextmanager
def _without_tf32() -> Iterator[None]:
    """Turn TF32 off inside the block, and restore the caller's settings afterwards.

    PyTorch has an old setting (`set_float32_matmul_precision`) and a new one (`fp32_precision`).
    Reading the old setting raises once the two disagree, and then only the new one is changed.
    """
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
def model_context(
    dtype: torch.dtype, device: torch.device, stream: Stream | None = None
) -> Iterator[None]:
    """Set the default dtype and device, and turn off validation, autocast and TF32.

    A model's methods run in this context, so that their plain numbers become tensors of this
    dtype on this device. If a `stream` is given, they draw from it, as under `use_stream`.
    """
    with override_global(torch.get_default_dtype, torch.set_default_dtype, dtype):
        placement = nullcontext() if device == torch.get_default_device() else device
        drawing = nullcontext() if stream is None else use_stream(stream, device)
        with placement, set_validation(False), full_precision(), drawing:
            yield


def widest_float(device: torch.device) -> torch.dtype:
    """Return float64, or float32 on a device that has no float64."""
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64
