"""Builds functions with Numba, and what those need beyond its language."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .vectors import I64

_OPTIONS = {"_nrt": False, "error_model": "numpy"}  # No reference counts, and no exceptions.
_PACKAGE = Path(__file__).parents[2]

inner: Any = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)
"""Marks a function that built code may call."""


def build(make: Callable[[int], Callable[[int, int], None]]) -> Any:
    """A C function of two addresses, from Numba's cache if it is there.

    That cache watches one file, and the variables that a function closes over. So `make` is given
    a digest of all the sources, and must return a function that refers to it.
    """
    function, signature = make(_digest()), types.void(types.int64, types.int64)
    try:
        return numba.cfunc(signature, cache=True, **_OPTIONS)(function)
    except Exception:  # There is no place for a cache, or the one that is there is damaged.
        return numba.cfunc(signature, **_OPTIONS)(function)


def callable_from_python(built: Any) -> Callable[[int, int], None]:
    """It releases the GIL while it runs."""
    return ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(built.address)


@cache
def _digest() -> int:
    files = sorted([*_PACKAGE.glob("compiler/machine/*.py"), *_PACKAGE.glob("engine/kernel/*.py")])
    digest = hashlib.blake2b(b"".join(file.read_bytes() for file in files), digest_size=7)
    return int.from_bytes(digest.digest(), "little")


def viewer(dtype: Any) -> Any:
    """A function from an address to the record, or the array of numbers, that lies there."""
    kind = numba.from_dtype(dtype)
    kind = kind if isinstance(kind, types.Record) else types.CPointer(kind)

    @intrinsic
    def view(typing: Any, address: Any) -> Any:
        def emit(context: Any, code: Any, signature: Any, args: Any) -> Any:
            return code.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), emit

    return view


def _primitive(emit: Callable[..., Any], arity: int) -> Any:
    """A function of that many int64, which returns one."""
    signature = types.int64(*[types.int64] * arity)

    def typed() -> Any:
        return signature, lambda context, code, _, args: emit(code, *args)

    shapes: dict[int, Any] = {
        1: lambda typing, a: typed(),
        2: lambda typing, a, b: typed(),
        3: lambda typing, a, b, c: typed(),
    }
    return intrinsic(shapes[arity])


def _call(code: Any, address: Any, *args: Any) -> Any:
    signature = ir.FunctionType(ir.VoidType(), [I64] * len(args))
    code.call(code.inttoptr(address, signature.as_pointer()), args)
    return I64(0)


def _at(code: Any, address: Any) -> Any:
    return code.inttoptr(address, I64.as_pointer())


call, call_bare = _primitive(_call, 3), _primitive(_call, 1)
"""Call the C function at an address, with two arguments or none."""

atomic_read = _primitive(lambda code, at: code.load_atomic(_at(code, at), "acquire", 8), 1)
atomic_add = _primitive(lambda code, at, n: code.atomic_rmw("add", _at(code, at), n, "acq_rel"), 2)
"""Returns what was there before."""

atomic_swap = _primitive(
    lambda code, at, old, new: code.extract_value(
        code.cmpxchg(_at(code, at), old, new, "acq_rel", "acquire"), 0
    ),
    3,
)
"""Writes `new` if `old` is there, and returns what was there."""
