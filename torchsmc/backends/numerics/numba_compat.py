"""Every name that is taken from `numba.core`, which may change in any release of Numba.

`pyproject.toml` bounds Numba's version for the sake of these.
"""

from typing import Any

from numba.core.base import BaseContext
from numba.core.caching import FunctionCache
from numba.core.ccallback import CFunc
from numba.core.cgutils import alloca_once, get_or_insert_function
from numba.core.compiler_lock import global_compiler_lock

__all__ = [
    "NO_REFERENCE_COUNTS",
    "BaseContext",
    "CFunc",
    "FunctionCache",
    "alloca_once",
    "get_or_insert_function",
    "global_compiler_lock",
]

NO_REFERENCE_COUNTS: dict[str, Any] = {"_nrt": False}
"""The option that compiles a function without Numba's runtime, which counts references."""
