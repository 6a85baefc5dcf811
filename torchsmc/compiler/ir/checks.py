"""What eager would raise on, as conditions that a program reports."""

from typing import NamedTuple

import torch

from .terms import Term


class FailureKind(NamedTuple):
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
    kind: FailureKind


STRAY_INDEX = FailureKind(IndexError, "an index out of range")
STRAY_PLACE = FailureKind(
    RuntimeError, "an index out of range"
)  # As `gather` and `scatter` raise it.
INVALID_DRAW = FailureKind(RuntimeError, "a draw whose parameters are NaN or out of range")
ZERO_DIVISOR = FailureKind(RuntimeError, "an integer division by zero")
BAD_MATRIX = FailureKind(
    torch.linalg.LinAlgError, "a matrix that is singular or not positive-definite"
)
HUGE_INTEGER = FailureKind(OverflowError, "an integer of 2^53 or more (use compile=False)")
"""The one kind that eager does not have: a program holds its integers in float64."""
