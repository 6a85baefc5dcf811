"""Checks the kernel in a child process, before its first use on a kind of device.

A fault in a CUDA kernel ruins the context of its whole process, and a hang cannot be interrupted.
In a child, either costs the user only a warning. The verdict is kept on disk.
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

import torch

from ...compiler.errors import Unsupported
from ...compiler.waits import announced
from ...errors import CompileWarning
from ...tensors.warn import warn
from . import disk_cache
from .driver import DeviceKind, kind_of

PASSED = "passed"
"""The verdict on a good device, which the child prints on a line of its own."""

STARTED = "started"
"""The line that the child prints once it has memory on the device."""

TIME_LIMIT = 180.0
"""The seconds after which the child is taken to hang."""

_CHILD = ("-m", "torchsmc.selfcheck", "--first-use")
_PACKAGE = Path(__file__).parents[2]
_CHECKED_FILES = (
    "backends/cuda/*.py",
    "backends/cuda/kernel/*.cuh",
    "backends/numerics/*.py",
    "backends/common/*.py",
    "compiler/ir/**/*.py",
    "selfcheck.py",
)

_verdicts: dict[DeviceKind, str] = {}
_lock = threading.Lock()


def require_checked(device: torch.device) -> None:
    """Raise `Unsupported` unless the kernel passes on this kind of device. A failure warns once."""
    kind = kind_of(device)
    with _lock:
        is_new = kind not in _verdicts
        if is_new:
            stored = disk_cache.read(_key(kind))
            _verdicts[kind] = check_in_child(device) if stored is None else stored.decode()
    if _verdicts[kind] == PASSED:
        return
    reason = f"it failed its check on {kind.name}: {_verdicts[kind]}"
    if is_new:
        advice = "`python -m torchsmc.selfcheck` checks it again"
        warn(f"Inductor runs in place of the CUDA kernel, as {reason}. {advice}", CompileWarning)
    raise Unsupported(reason)


def check_in_child(device: torch.device) -> str:
    """Run the check whatever the stored verdict is. Return `PASSED`, or what failed.

    A check that could not start says nothing of the kernel, so its verdict is not kept on disk.
    """
    kind = kind_of(device)
    with announced("checking the CUDA kernel, which is done once for a kind of device"):
        try:
            verdict = _run_child(device)
        except OSError as error:
            verdict = f"the check could not start ({error})"
        else:
            disk_cache.write(_key(kind), verdict.encode())
    _verdicts[kind] = verdict
    return verdict


def trust(device: torch.device) -> None:
    """Let this process use the kernel unchecked. It is for the child, which is the check."""
    _verdicts[kind_of(device)] = PASSED


def _run_child(device: torch.device) -> str:
    """Return the child's verdict. Raise an `OSError` if it does not get as far as the kernel."""
    if getattr(sys, "frozen", False) or not sys.executable:
        raise OSError("this program has no Python interpreter to run it in")
    # With -P and this path, the child imports the same packages as this process.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    command = [sys.executable, "-P", *_CHILD, str(device)]
    with tempfile.TemporaryFile() as output:
        child = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=environment
        )
        try:
            ending = f"ended with status {child.wait(TIME_LIMIT)}"
        except subprocess.TimeoutExpired:
            ending = f"did not end in {TIME_LIMIT:g} seconds"
        finally:
            child.kill()
            with suppress(subprocess.TimeoutExpired):  # It may be stuck in the driver.
                child.wait(5)
        output.seek(0)
        lines = output.read().decode(errors="replace").strip().splitlines()
    if child.returncode == 0 and PASSED in lines:
        return PASSED
    if lines and lines[-1] != STARTED:
        ending += f": {lines[-1]}"
    if STARTED not in lines:
        raise OSError(f"its process {ending}")
    return f"the check {ending}"


def _key(kind: DeviceKind) -> object:
    """Return all that a verdict depends on: the device, PyTorch, and the code that is checked."""
    digest = hashlib.sha256()
    for pattern in _CHECKED_FILES:
        for path in sorted(_PACKAGE.glob(pattern)):
            digest.update(path.read_bytes())
    return "verdict", kind, torch.__version__, digest.hexdigest()
