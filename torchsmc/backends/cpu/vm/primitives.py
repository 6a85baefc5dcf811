"""What compiled code needs beyond Numba's language: raw addresses, calls and atomic operations."""

from collections.abc import Callable, Sequence
from inspect import Parameter, signature
from typing import TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ...numerics.numba_compat import BaseContext
from ...numerics.vectors import I64, Vector
from .structs import CArray, dtype_of

_Viewed = TypeVar("_Viewed")


def struct_viewer(declared: type[_Viewed]) -> Callable[[int], _Viewed]:
    """Return a function for compiled code that views an address as the `declared` struct."""
    return _viewer(numba.from_dtype(dtype_of(declared)))


def array_viewer(dtype: str, _: type[_Viewed]) -> Callable[[int], CArray[_Viewed]]:
    """Return a function for compiled code that views an address as an array of `dtype`.

    The second argument is the Python type of an element, for the type checker.
    """
    return _viewer(types.CPointer(numba.from_dtype(np.dtype(dtype))))


def _viewer(kind: types.Type) -> Callable[[int], _Viewed]:
    def emit(
        context: BaseContext, code: ir.IRBuilder, _: object, args: Sequence[ir.Value]
    ) -> ir.Value:
        return code.inttoptr(args[0], context.get_value_type(kind))

    def view(typing: object, address: object) -> tuple[object, object]:
        return kind(types.int64), emit

    return cast(Callable[[int], _Viewed], intrinsic(view))


def primitive(emit: Callable[..., Vector]) -> Callable[..., int]:
    """Turn a function written with `Vector`s into a Numba intrinsic that returns an int64.

    An argument is a float64 if its name starts with `real`, and otherwise an int64.
    """
    formal = signature(emit)
    kinds = [types.float64 if x.startswith("real") else types.int64 for x in formal.parameters]

    def lower(context: object, code: ir.IRBuilder, _: object, args: Sequence[ir.Value]) -> ir.Value:
        return emit(*(Vector(code, arg) for arg in args)).value

    def typed(*args: object) -> tuple[object, object]:
        return types.int64(*kinds), lower

    typing = Parameter("typing", Parameter.POSITIONAL_OR_KEYWORD)
    vars(typed)["__signature__"] = formal.replace(parameters=[typing, *formal.parameters.values()])
    typed.__name__ = typed.__qualname__ = emit.__name__
    typed.__module__ = emit.__module__
    return intrinsic(typed)


@primitive
def call(function: Vector, first: Vector, second: Vector) -> Vector:
    """Call the C function at an address. One that takes no arguments ignores them."""
    code = function.code
    kind = ir.FunctionType(ir.VoidType(), [I64, I64])
    code.call(code.inttoptr(function.value, kind.as_pointer()), [first.value, second.value])
    return function


@primitive
def atomic_read(at: Vector) -> Vector:
    """Read the int64 at an address, atomically."""
    return Vector(at.code, at.code.load_atomic(_pointer(at), "acquire", 8))


@primitive
def atomic_add(at: Vector, amount: Vector) -> Vector:
    """Add to the int64 at an address, atomically, and return its previous value."""
    return Vector(at.code, at.code.atomic_rmw("add", _pointer(at), amount.value, "acq_rel"))


@primitive
def atomic_compare_and_swap(at: Vector, old: Vector, new: Vector) -> Vector:
    """Write `new` at an address if it holds `old`, atomically, and return its previous value."""
    pair = at.code.cmpxchg(_pointer(at), old.value, new.value, "acq_rel", "acquire")
    return Vector(at.code, at.code.extract_value(pair, 0))


def _pointer(at: Vector) -> ir.Value:
    return at.code.inttoptr(at.value, I64.as_pointer())
