"""A stand-in for a GPU and its driver, so that the CUDA back end runs on a CPU.

Only the outermost calls are replaced: g++ builds the text that NVRTC would, and `Driver` answers
for `cuda.bindings.driver`. It refuses what NVIDIA's documentation says that the driver refuses.
"""

import atexit
import ctypes
import importlib.util
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import pytest

from torchsmc.tensors import context

HEADERS = Path(__file__).parent / "emulator"
MULTIPROCESSORS = 100
STREAM = 0x5EA0
PRIMARY_CONTEXT = "the primary context"

HAS_NVRTC = bool(importlib.util.find_spec("cuda") and importlib.util.find_spec("cuda.bindings"))
CAN_EMULATE = HAS_NVRTC and shutil.which("g++") is not None


@cache
def scratch_folder():
    folder = tempfile.mkdtemp(prefix="torchsmc-emulator-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@cache
def build_with_gcc(source, runner, *options):
    """Return the path of a kernel's text, built with `fibres.h` or `threads.h`."""
    descriptor, path = tempfile.mkstemp(dir=scratch_folder())
    os.close(descriptor)
    text = f'#include "cuda.h"\n{source}\n#include "{runner}.h"\n'
    common = ["-std=c++17", "-w", "-ffp-contract=off", f"-I{HEADERS}", "-o", path]
    built = subprocess.run(
        ["g++", *common, *options, "-x", "c++", "-"], input=text, capture_output=True, text=True
    )
    assert built.returncode == 0, built.stderr[:3000]
    return path


def run_on_fibres(source, blocks, threads, shared_bytes, address):
    """Run a launch in this process. Return whether it ended well."""
    options = ("-O1", "-shared", "-fPIC", "-fvisibility=hidden", "-DPER_THREAD=")
    launch = ctypes.PyDLL(build_with_gcc(source, "fibres", *options)).launch
    launch.restype = ctypes.c_bool
    return launch(blocks, threads, shared_bytes, ctypes.c_void_p(address))


class Driver:
    """The functions of the driver that the back end calls. A module is the kernel's text.

    Attributes:
        run: Runs a launch, as `run_on_fibres` does.
        loaded: The text of each module.
        launches: The blocks and threads of each launch.
    """

    def __init__(self, run):
        from cuda.bindings import driver

        self.CUresult, self.CUstream = driver.CUresult, driver.CUstream
        self.run = run
        self.loaded, self.launches, self.contexts = [], [], []
        self._is_initialised = False

    def _status(self, **errors):
        name = next((f"CUDA_ERROR_{name}" for name, x in errors.items() if x), "CUDA_SUCCESS")
        return getattr(self.CUresult, name)

    def _in_context(self, **errors):
        return self._status(INVALID_CONTEXT=self.contexts[-1:] != [PRIMARY_CONTEXT], **errors)

    def cuDriverGetVersion(self):
        return self._status(), 13000

    def cuInit(self, flags):
        self._is_initialised = True
        return (self._status(INVALID_VALUE=flags != 0),)

    def cuDeviceGet(self, ordinal):
        return self._status(NOT_INITIALIZED=not self._is_initialised, INVALID_DEVICE=ordinal), "GPU"

    def cuDevicePrimaryCtxRetain(self, device):
        return self._status(INVALID_DEVICE=device != "GPU"), PRIMARY_CONTEXT

    def cuCtxPushCurrent(self, handle):
        self.contexts.append(handle)
        return (self._status(),)

    def cuCtxPopCurrent(self):
        return self._status(), self.contexts.pop()

    def cuModuleLoadData(self, image):
        self.loaded.append(image.decode())
        return self._in_context(), self.loaded[-1]

    def cuModuleGetFunction(self, module, name):
        return self._in_context(NOT_FOUND=f" {name.decode()}(" not in module), module

    def cuLaunchKernel(self, function, *rest):
        *shape, shared_bytes, stream, parameters, extra = rest
        blocks, grid_y, grid_z, threads, block_y, block_z = shape
        assert (grid_y, grid_z, block_y, block_z, extra) == (1, 1, 1, 1, 0)
        is_valid = 0 < blocks < 2**31 and 0 < threads <= 1024 and shared_bytes <= 48 * 1024
        status = self._in_context(INVALID_VALUE=not is_valid, INVALID_HANDLE=int(stream) != STREAM)
        if status != self.CUresult.CUDA_SUCCESS:
            return (status,)
        self.launches.append((blocks, threads))
        address = ctypes.c_void_p.from_address(parameters).value
        ended_well = self.run(function, blocks, threads, shared_bytes, address)
        return (self._status(LAUNCH_FAILED=not ended_well),)


_TORCH_CUDA = SimpleNamespace(
    get_device_properties=lambda device: SimpleNamespace(
        name="an emulator", major=8, minor=0, multi_processor_count=MULTIPROCESSORS
    ),
    current_stream=lambda device: SimpleNamespace(cuda_stream=STREAM),
)
TORCH = SimpleNamespace(cuda=_TORCH_CUDA)
"""What the back end's `driver` module asks of PyTorch."""


@contextmanager
def emulated(device_type="cpu", run=run_on_fibres, is_checked=True):
    """Take devices of this type for CUDA devices inside the block. Yield the `Driver`."""
    if not CAN_EMULATE:
        pytest.skip("the emulator needs g++ and cuda.bindings")
    from torchsmc.backends.cuda import driver, first_use, launch, nvrtc

    def forget_devices():
        for function in (driver.kind_of, driver._primary_context, launch.load_kernel):
            function.cache_clear()

    stand_in = Driver(run)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TORCHSMC_CACHE_DIR", scratch_folder())
        patch.setattr(context, "CUDA", device_type)
        patch.setattr(driver, "driver", stand_in)
        patch.setattr(driver, "torch", TORCH)
        patch.setattr(nvrtc, "build", lambda source, _: nvrtc.Built(source.encode(), ""))
        patch.setattr(first_use, "_verdicts", {})
        forget_devices()
        if is_checked:
            first_use.trust(None)
        try:
            yield stand_in
        finally:
            forget_devices()
    assert not stand_in.contexts, "a context was left current"
