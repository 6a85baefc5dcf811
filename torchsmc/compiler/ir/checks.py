"""The errors that an eager run would raise, as conditions that a compiled program reports."""

from typing import NamedTuple

import torch

from ...core.accumulator import InvalidOperation
from .terms import Term


class FailureKind(NamedTuple):
    """A way in which an operation can fail.

    Attributes:
        error: The exception class that PyTorch raises.
        description: Completes the message "transition has ... at step 3".
    """

    error: type[Exception]
    description: str


Check = tuple[InvalidOperation, Term]
"""An operation, and a term that is nonzero for each particle on which it fails."""

BAD_INDEX = FailureKind(IndexError, "an index out of range")
BAD_GATHER_INDEX = FailureKind(RuntimeError, "an index out of range")  # Also for `scatter`.
INVALID_DRAW = FailureKind(RuntimeError, "a draw whose parameters are NaN or out of range")
ZERO_DIVISOR = FailureKind(RuntimeError, "an integer division by zero")
BAD_MATRIX = FailureKind(
    torch.linalg.LinAlgError, "a matrix that is singular or not positive-definite"
)
HUGE_INTEGER = FailureKind(OverflowError, "an integer of 2^53 or more (use compile=False)")
"""The one failure that an eager run does not have: a program holds its integers in float64."""
