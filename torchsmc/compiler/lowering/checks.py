"""What eager would raise on, as conditions that a program reports."""

from typing import NamedTuple

import torch

from ..machine.terms import Term


class Kind(NamedTuple):
    """A way for an operation to fail.

    Attributes:
        error: The class that PyTorch raises.
        words: They complete "transition has ... at step 3".
    """

    error: type[Exception]
    words: str


class Check(NamedTuple):
    """A term that is not 0 for each particle on which an operation of this method fails."""

    method: str | None
    failed: Term
    kind: Kind


STRAY_INDEX = Kind(IndexError, "an index out of range")
STRAY_PLACE = Kind(RuntimeError, "an index out of range")  # As `gather` and `scatter` raise it.
INVALID_DRAW = Kind(RuntimeError, "a draw whose parameters are NaN or out of range")
ZERO_DIVISOR = Kind(RuntimeError, "an integer division by zero")
BAD_MATRIX = Kind(torch.linalg.LinAlgError, "a matrix that is singular or not positive-definite")
HUGE_INTEGER = Kind(OverflowError, "an integer of 2^53 or more (use compile=False)")
"""The one kind that eager does not have: a program holds its integers in float64."""

_FALLIBLE = frozenset(
    {
        *("bernoulli", "poisson", "normal", "multinomial", "randint_like"),
        *("uniform", "log_normal", "exponential", "geometric", "cauchy"),
        *("index", "gather", "index_select", "embedding", "index_put", "_index_put_impl"),
        *("scatter", "scatter_add", "index_fill", "index_copy", "index_add"),
        *("_linalg_check_errors", "cholesky_inverse"),
    }
)
_DIVISIONS = frozenset({"div", "floor_divide", "remainder", "fmod"})


def can_fail(name: str, dtype: torch.dtype | None) -> bool:
    """Whether an operation raises on some values, so that it matters even if its result is unused.

    Args:
        name: As in `torch.ops.aten`, with no overload.
        dtype: That of its first result, if it has one.
    """
    name = name.removesuffix("_")
    if name in _DIVISIONS:
        return dtype is not None and not dtype.is_floating_point
    return name in _FALLIBLE
