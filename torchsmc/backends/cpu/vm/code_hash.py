"""Hashes all the source and constants that a compiled function depends on, for its cache key.

Numba's cache watches only one source file. But Numba compiles in every function that is called, and
freezes the value of every global that they name, whichever module those come from.
"""

import hashlib
import sys
from collections.abc import Iterator
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from inspect import getfile
from numbers import Number
from pathlib import Path
from types import ModuleType

import numpy as np

_PLAIN = (Number, str, bytes, Enum, np.generic, np.dtype, type(None))


def hash_module(module: str) -> str:
    """Return a hash of a module's source and constants, and of the modules whose code it names.

    Other packages are left out, except for the values of constants taken from them.
    """
    packages = {_package_of(__name__), _package_of(module)}
    digest = hashlib.sha256()
    names = [module]
    for name in names:
        digest.update(Path(getfile(sys.modules[name])).read_bytes())
        held = [x for key, x in vars(sys.modules[name]).items() if not key.startswith("__")]
        for found in _contents(held):
            if isinstance(found, bytes):
                digest.update(found)
            elif _package_of(found) in packages and found not in names:
                names.append(found)
    return digest.hexdigest()[:16]


def _contents(value: object) -> Iterator[bytes | str]:
    """Yield the bytes of each constant in a value, and the module name of any code in it."""
    if isinstance(value, _PLAIN):
        yield f"{value!r},".encode()
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, tuple | list):
        for part in value:
            yield from _contents(part)
    elif isinstance(value, dict):
        yield from _contents(list(value.items()))
    elif isinstance(value, partial):
        yield from _contents((value.func, value.args, value.keywords))
    elif isinstance(value, ModuleType):
        yield value.__name__
    else:
        yield getattr(value, "__module__", None) or ""
        if is_dataclass(value) and not isinstance(value, type):
            yield from _contents([getattr(value, name) for name in value.__dataclass_fields__])


def _package_of(module: str) -> str:
    return module.partition(".")[0]
