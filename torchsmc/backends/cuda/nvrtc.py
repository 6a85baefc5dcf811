"""Builds CUDA C with NVRTC, which needs no device, and caches the result on disk."""

from typing import Any, NamedTuple

from cuda.bindings import nvrtc

from ...compiler.waits import announced
from . import disk_cache

_OPTIONS = (
    "--std=c++17",
    "--device-as-default-execution-space",
    "--fmad=false",  # A product and a sum round separately, as in PyTorch, where a tie may matter.
    "--disable-warnings",
    "--ptxas-options=--verbose",
)


class Built(NamedTuple):
    """Machine code for one architecture, and the compiler's report of registers and spills."""

    cubin: bytes
    log: str


def version() -> tuple[int, ...]:
    """Return NVRTC's major and minor version."""
    return tuple(_checked(nvrtc.nvrtcVersion()))


def cached_cubin(source: str, architecture: str) -> bytes:
    """Return the machine code of `source`, which is built only if no process has built it yet."""
    key = (source, architecture, _OPTIONS, version())
    if (cubin := disk_cache.read(key)) is None:
        with announced("building this model's CUDA kernel, which is done once on a machine"):
            cubin = build(source, architecture).cubin
        disk_cache.write(key, cubin)
    return cubin


def build(source: str, architecture: str) -> Built:
    """Build for an architecture such as `sm_80`. Raise a `RuntimeError` if that fails."""
    options = [x.encode() for x in (f"--gpu-architecture={architecture}", *_OPTIONS)]
    (program,) = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"filter.cu", 0, [], []))
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        raw_log = _output(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
        log = raw_log.rstrip(b"\0").decode(errors="replace")
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            errors = [line for line in log.splitlines() if "error" in line]
            raise RuntimeError(
                "\n".join([f"NVRTC gave {status.name}: " + "".join(errors[:1]), log])
            )
        return Built(_output(program, nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _output(program: object, get_size: Any, get: Any) -> bytes:
    (size,) = _checked(get_size(program))
    buffer = bytearray(size)
    _checked(get(program, buffer))
    return bytes(buffer)


def _checked(returned: tuple[Any, ...]) -> list[Any]:
    """Return the results of a call, which come after its status."""
    status, *results = returned
    if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
        raise RuntimeError(f"NVRTC gave {status.name}")
    return results
