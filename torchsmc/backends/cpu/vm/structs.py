"""Structs that Python and built code share, each declared as a class of annotations.

A field is an `int`, a `bool` or a `float`, all of eight bytes, or else a row of numbers, as in
`Annotated[Numbers[int], c_int32 * 8]`. Such a class is never called: it describes memory.
"""

import ctypes
from functools import cache
from typing import Protocol, TypeVar, cast, get_args, get_type_hints

import numpy as np

_Number = TypeVar("_Number")
_Struct = TypeVar("_Struct")
_SCALARS = {int: ctypes.c_int64, bool: ctypes.c_int64, float: ctypes.c_double}


class CArray(Protocol[_Number]):
    """Numbers side by side in memory. Built code does not check an index."""

    def __getitem__(self, index: int, /) -> _Number: ...
    def __setitem__(self, index: int, value: _Number, /) -> None: ...


def dtype_of(declared: type) -> np.dtype:
    """The struct as NumPy and Numba know it."""
    return np.dtype(_in_c(declared))


def offset_of(declared: type, field: str) -> int:
    """The byte at which a field starts."""
    return getattr(_in_c(declared), field).offset


def struct_at(declared: type[_Struct], address: int) -> _Struct:
    """The struct that lies at an address, for Python. The caller keeps that memory alive."""
    return cast(_Struct, _in_c(cast(type, declared)).from_address(address))


@cache
def _in_c(declared: type) -> type[ctypes.Structure]:
    hints = get_type_hints(declared, include_extras=True)
    fields = [(name, _SCALARS.get(hint) or get_args(hint)[1]) for name, hint in hints.items()]
    return type(declared.__name__, (ctypes.Structure,), {"_fields_": fields, "__slots__": ()})
