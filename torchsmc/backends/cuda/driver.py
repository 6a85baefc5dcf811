"""Loads and launches a kernel through CUDA's driver, in PyTorch's context and on its stream."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch
from cuda.bindings import driver

from . import nvrtc


class DeviceKind(NamedTuple):
    """What a kernel's behaviour may depend on, besides its text."""

    name: str
    architecture: str
    multiprocessors: int
    driver_version: int
    nvrtc_version: tuple[int, ...]


@cache
def kind_of(device: torch.device) -> DeviceKind:
    """Return the description of a CUDA device."""
    properties = torch.cuda.get_device_properties(device)
    return DeviceKind(
        properties.name,
        f"sm_{properties.major}{properties.minor}",
        properties.multi_processor_count,
        _call("cuDriverGetVersion")[0],
        nvrtc.version(),
    )


class Kernel:
    """A function of one struct, built and loaded for a device. It lasts as long as the process."""

    def __init__(self, source: str, name: str, device: torch.device) -> None:
        self._device = device
        cubin = nvrtc.cached_cubin(source, kind_of(device).architecture)
        with _context_of(device):
            (module,) = _call("cuModuleLoadData", cubin)
            (self._function,) = _call("cuModuleGetFunction", module, name.encode())

    def launch(
        self, blocks: int, threads: int, shared_bytes: int, argument: ctypes.Structure
    ) -> None:
        """Queue the kernel behind PyTorch's earlier work on its current stream."""
        stream = driver.CUstream(torch.cuda.current_stream(self._device).cuda_stream)
        # The driver takes an array with the address of each argument, and copies them at once.
        addresses = (ctypes.c_void_p * 1)(ctypes.addressof(argument))
        shape = (blocks, 1, 1, threads, 1, 1, shared_bytes)
        with _context_of(self._device):
            _call("cuLaunchKernel", self._function, *shape, stream, ctypes.addressof(addresses), 0)


@contextmanager
def _context_of(device: torch.device) -> Iterator[None]:
    """Make a device's context current for this thread, which may have another, or none."""
    _call("cuCtxPushCurrent", _primary_context(device))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent")


@cache
def _primary_context(device: torch.device) -> object:
    """Return the device's primary context. It is the one that PyTorch's runtime uses."""
    _call("cuInit", 0)
    (handle,) = _call("cuDeviceGet", device.index or 0)
    (context,) = _call("cuDevicePrimaryCtxRetain", handle)
    return context


def _call(name: str, *arguments: object) -> list[Any]:
    """Call a function of the driver, and return the results that follow its status."""
    status, *results = getattr(driver, name)(*arguments)
    if status != driver.CUresult.CUDA_SUCCESS:
        raise RuntimeError(f"{name} gave {status.name}")
    return results
