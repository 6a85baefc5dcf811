"""Builds functions with Numba, and what those need beyond its language."""

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from inspect import Parameter, signature
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from .vectors import I64, Vector

_OPTIONS: dict[str, Any] = {
    "_nrt": False,
    "error_model": "numpy",
}  # No reference counts, and no exceptions.
_PACKAGE = Path(__file__).parents[2]

inner: Any = register_jitable(no_cfunc_wrapper=True, **_OPTIONS)
"""Marks a function that built code may call."""


def build(make: Callable[[int], Callable[[int, int], None]]) -> Any:
    """A C function of two addresses, from Numba's cache if it is there.

    That cache watches one file, and the variables that a function closes over. So `make` is given
    a digest of all the sources, and must return a function that refers to it.
    """
    function, kind = make(_digest()), types.void(types.int64, types.int64)
    try:
        return numba.cfunc(kind, cache=True, **_OPTIONS)(function)
    except Exception:  # There is no place for a cache, or the one that is there is damaged.
        return numba.cfunc(kind, **_OPTIONS)(function)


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
        def emit(context: Any, code: Any, _: Any, args: Any) -> Any:
            return code.inttoptr(args[0], context.get_value_type(kind))

        return kind(types.int64), emit

    return view


def primitive(emit: Callable[..., Vector]) -> Any:
    """A function for built code, written in `vectors`. It returns an int64.

    An argument is a float64 if its name starts with `real`, and otherwise an int64.
    """
    formal = signature(emit)
    kinds = [types.float64 if x.startswith("real") else types.int64 for x in formal.parameters]

    def lower(context: Any, code: Any, _: Any, args: Any) -> Any:
        return emit(*(Vector(code, arg) for arg in args)).value

    def typed(*args: Any) -> Any:
        return types.int64(*kinds), lower

    typing = Parameter("typing", Parameter.POSITIONAL_OR_KEYWORD)
    typed.__signature__ = formal.replace(parameters=[typing, *formal.parameters.values()])  # type: ignore
    typed.__name__ = typed.__qualname__ = emit.__name__
    return intrinsic(typed)


@primitive
def call(function: Vector, first: Vector, second: Vector) -> Vector:
    """Call the C function at an address. One that takes no arguments ignores them."""
    code, kind = function.code, ir.FunctionType(ir.VoidType(), [I64, I64])
    code.call(code.inttoptr(function.value, kind.as_pointer()), [first.value, second.value])
    return function


@primitive
def atomic_read(at: Vector) -> Vector:
    """The int64 at an address."""
    return Vector(at.code, at.code.load_atomic(_pointer(at), "acquire", 8))


@primitive
def atomic_add(at: Vector, amount: Vector) -> Vector:
    """Add to it, and return what was there."""
    return Vector(at.code, at.code.atomic_rmw("add", _pointer(at), amount.value, "acq_rel"))


@primitive
def atomic_swap(at: Vector, old: Vector, new: Vector) -> Vector:
    """Write `new` if `old` is there, and return what was there."""
    pair = at.code.cmpxchg(_pointer(at), old.value, new.value, "acq_rel", "acquire")
    return Vector(at.code, at.code.extract_value(pair, 0))


def _pointer(at: Vector) -> Any:
    return at.code.inttoptr(at.value, I64.as_pointer())
