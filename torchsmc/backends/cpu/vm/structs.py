"""C structs that Python and compiled code share, each declared as a class of annotations.

A field is an `int`, a `bool` or a `float`, all of eight bytes, or else an array, as in
`Annotated[CArray[int], c_int32 * 8]`. Such a class is never instantiated: it describes memory.
"""

import ctypes
from functools import cache
from typing import Protocol, TypeVar, cast, get_args, get_type_hints

import numpy as np

_Number = TypeVar("_Number")
_Struct = TypeVar("_Struct")
_SCALARS = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_double}


class CArray(Protocol[_Number]):
    """An array of numbers in memory. Compiled code does not check its indices."""

    def __getitem__(self, index: int, /) -> _Number: ...
    def __setitem__(self, index: int, value: _Number, /) -> None: ...


def dtype_of(declared: type) -> np.dtype:
    """Return the struct's NumPy dtype, which Numba uses too."""
    return np.dtype(_in_c(declared))


def offset_of(declared: type, field: str) -> int:
    """Return a field's offset in bytes."""
    return getattr(_in_c(declared), field).offset


def struct_at(declared: type[_Struct], address: int) -> _Struct:
    """Return a Python view of the struct at an address. The caller keeps that memory alive."""
    return cast(_Struct, _in_c(cast(type, declared)).from_address(address))


@cache
def _in_c(declared: type) -> type[ctypes.Structure]:
    hints = get_type_hints(declared, include_extras=True)
    fields = [(name, _SCALARS.get(hint) or get_args(hint)[1]) for name, hint in hints.items()]
    return type(declared.__name__, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})
