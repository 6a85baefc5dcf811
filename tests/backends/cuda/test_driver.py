"""The calls in `driver.py` pass through the real `cuda.bindings`, and arrive as declared."""

import os
import subprocess
import sys

import pytest
from cuda import pathfinder

from tests.backends.cuda import stand_in

PROGRAM = """
import torch
from tests.backends.cuda import stand_in
from torchsmc.backends.cuda import driver, launch

driver.torch = stand_in.TORCH
driver.nvrtc.cached_cubin = lambda *_: b"?ELF"  # NVRTC would call the library too.
kernel = driver.Kernel("", "f", torch.device("cuda", 1))
kernel.launch(3, 64, 800, launch.Arguments(100, 512))
try:
    kernel.launch(3, 2048, 0, launch.Arguments())
except RuntimeError as error:
    print(error)
"""

EXPECTED = """\
init 0
retain 71
push 0xc0
load ELF
get 0xd0 f
pop
push 0xc0
launch 0xf0 (3 1 1) (64 1 1) 800 0x5ea0 {100 512}
pop
push 0xc0
pop
cuLaunchKernel gave CUDA_ERROR_INVALID_VALUE
"""


@pytest.mark.slow
@pytest.mark.skipif(not stand_in.CAN_EMULATE, reason="it needs g++")
def test_the_calls_reach_a_library_in_the_drivers_place(tmp_path):
    headers = pathfinder.find_nvidia_header_directory("cudart")
    if headers is None:
        pytest.skip("CUDA's headers are not installed")
    source, library = stand_in.HEADERS / "libcuda.cpp", tmp_path / "libcuda.so.1"
    subprocess.run(["g++", "-shared", "-fPIC", f"-I{headers}", source, "-o", library], check=True)
    done = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        env=os.environ | {"LD_LIBRARY_PATH": str(tmp_path)},
        cwd=stand_in.HEADERS.parents[3],
        capture_output=True,
        text=True,
    )
    assert done.stdout == EXPECTED, done.stderr
