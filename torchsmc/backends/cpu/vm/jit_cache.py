"""Builds C functions with Numba, once for a machine, and guards Numba's cache of them."""

import ctypes
import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple, TypeVar

import numba
from numba.extending import register_jitable

from ....compiler.waits import announced, warn_of_no_cache
from ...numerics.numba_compat import NO_REFERENCE_COUNTS, CFunc, FunctionCache, global_compiler_lock
from .code_hash import hash_module

EntryPoint = Callable[[int, int], None]
"""A function of two addresses or integers. Every function that is built has this signature."""

_Function = TypeVar("_Function", bound=Callable[..., object])
_OPTIONS: dict[str, Any] = NO_REFERENCE_COUNTS | {"error_model": "numpy"}  # Nor exceptions.


class NativeFunction(NamedTuple):
    """An `EntryPoint` compiled to machine code."""

    address: int
    owner: CFunc  # It keeps the code alive.


if hasattr(os, "register_at_fork"):
    # A child would inherit a lock that nobody releases, and LLVM in the middle of a change.
    # So a fork waits for a build in another thread to end.
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


def jitable(function: _Function) -> _Function:
    """Mark a function as one that compiled code may call."""
    return register_jitable(no_cfunc_wrapper=True, **_OPTIONS)(function)


@cache
def build(function: EntryPoint) -> NativeFunction:
    """Compile a module-level function to a C function, which lasts as long as the process.

    Threads that ask at the same time get the same one.
    """
    with global_compiler_lock:
        return _build_once(function)


@cache
def callable_from_python(built: NativeFunction) -> EntryPoint:
    """Wrap a compiled function for Python. It releases the GIL while it runs."""
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(built.address)


@cache
def _build_once(function: EntryPoint) -> NativeFunction:
    # Numba names its files after the function, so the hash in this name is part of their key.
    named = FunctionType(function.__code__, function.__globals__)
    named.__qualname__ = f"{function.__name__}.of_{hash_module(function.__module__)}"
    folder = None
    with suppress(RuntimeError):  # No folder can be written to.
        folder = Path(FunctionCache(named).cache_path)
    if folder is not None:
        with suppress(OSError):  # The disk is full, say, or the files are another user's.
            return _through_cache(named, folder)
    warn_of_no_cache("the CPU kernel", "NUMBA_CACHE_DIR")
    return _compile(named, cached=False)


def _through_cache(function: FunctionType, folder: Path) -> NativeFunction:
    """Load a function from Numba's cache, or build it there.

    Numba would run whatever its files hold, so they are stored with a checksum. If that does not
    match, the files are removed, together with those of earlier versions of the source.
    """
    module = Path(function.__code__.co_filename).stem
    stem = f"{module}.{function.__qualname__}"
    checksum_file = folder / f"{stem}.nbs"
    if not checksum_file.exists() or checksum_file.read_bytes() != _checksum(folder, stem):
        for file in folder.glob(f"{module}.{function.__name__}.*.nb[ics]"):
            file.unlink(missing_ok=True)
    built = _compile(function, cached=True)
    if not built.owner.cache_hits:
        with suppress(OSError):  # Then the next process builds again.
            checksum_file.write_bytes(_checksum(folder, stem))
    return built


def _compile(function: FunctionType, cached: bool) -> NativeFunction:
    with announced("building the CPU kernel with Numba, which is done once on a machine"):
        owner = numba.cfunc("void(int64, int64)", cache=cached, **_OPTIONS)(function)
    assert owner.address is not None
    return NativeFunction(owner.address, owner)


def _checksum(folder: Path, stem: str) -> bytes:
    files = sorted(folder.glob(f"{stem}-*.nb[ic]"))
    return b"".join(hashlib.sha256(file.read_bytes()).digest() for file in files)
