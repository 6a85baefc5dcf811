"""Whether float32 can tell apart the values that a caller gave, as it cannot Unix times.

No value is too large in itself: a population of 330,000,001 is as good when rounded. What counts
is the rounding beside the differences that a model may take, from row to row or within a row.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..moved import old_names
from ..tensors.func_transforms import plain_values
from ..tensors.torch_compat import has_values

LARGE_VALUE = 1e3
"""Smaller values are judged only in a series of some length, since two may be close by chance."""

USE_FLOAT64 = (
    "Use float64: call .double() on y and on every tensor of the model (model.double() reaches "
    "only parameters and buffers). To simulate a model of plain numbers, call "
    "torch.set_default_dtype(torch.float64)."
)
ROUNDING_ADVICE = f"{USE_FLOAT64} Or measure from a nearer origin."

_HUGE = 2.0**20  # From here on, float32 keeps no tenths.
_MOST_ROWS = 1000
_MOST_COLUMNS = 64
_FEW_ROWS = 3
_FEW_COLUMNS = 16
_SHARE_OF_MANY = 0.01  # How much of the changes may be lost,
_SHARE_OF_FEW = 0.05  # and how much where there are few to go by.
_JITTER = 1e-9  # A constant that was worked out in float64 may vary by this share of itself.


class PreviousRow(NamedTuple):
    """The last row that was read, as far as it bears on the next.

    Attributes:
        y: Its first observations that float32 might round, if any is large.
        inputs: The same for its inputs.
        told: Whether single rows have been found to be rounded already.
    """

    y: tuple[float, ...] = ()
    inputs: tuple[float, ...] = ()
    told: bool = False


def rounded(
    y: list[Tensor], inputs: list[Tensor], trail: PreviousRow, one_row: bool
) -> tuple[list[str], PreviousRow]:
    """Which of `"y"` and `"inputs"` float32 cannot resolve, and the trail that these rows leave.

    Integer inputs are never cast, so they are safe.
    """
    observed = _table([x for x in y if x.dtype in (torch.float64, torch.int64)], trail.y)
    given = _table([x for x in inputs if x.dtype == torch.float64], trail.inputs)
    names = ["y"] if observed is not None and _loses_changes(observed) else []
    if given is not None and (_loses_changes(given) or _merges_columns(given)):
        names.append("inputs")
    repeated = one_row and trail.told
    told = repeated or (one_row and bool(names))
    return [] if repeated else names, PreviousRow(_last_row(observed), _last_row(given), told)


def rounding_warning(name: str) -> str:
    """What to say to a model in float32 of one of those names."""
    return (
        f"the model works in float32, which cannot resolve the changes in {name}. {ROUNDING_ADVICE}"
    )


def _table(arrays: list[Tensor], before: tuple[float, ...]) -> np.ndarray | None:
    """A corner of the arrays, side by side, beneath the row that came `before` them.

    None if it holds nothing to judge.
    """
    values = [plain_values(x[-_MOST_ROWS:]) for x in arrays if has_values(x) and x.numel()]
    if not values:
        return None
    corners = [x.reshape(len(x), -1)[:, :_MOST_COLUMNS] for x in values]
    table = np.concatenate(corners, 1, dtype=float)
    if len(table) <= _FEW_ROWS and not (np.abs(table) >= LARGE_VALUE).any():
        return None
    follows = len(before) == table.shape[1] and len(table) < _MOST_ROWS
    return np.vstack([before, table]) if follows else table


def _last_row(table: np.ndarray | None) -> tuple[float, ...]:
    row = () if table is None else tuple(table[-1].tolist())
    return row if any(abs(value) >= LARGE_VALUE for value in row) else ()


@np.errstate(all="ignore")
def _loses_changes(table: np.ndarray) -> bool:
    """Whether rounding takes much of some column's changes from row to row."""
    if len(table) < 2:
        return False
    changes, errors = _differences(table)
    known = np.isfinite(errors)
    change = changes.sum(0, where=known)
    size = np.abs(table[1:]).max(0, where=known, initial=0)
    if len(table) > _FEW_ROWS:
        judged = (size >= _HUGE) | (change > _JITTER * size * known.sum(0))
        return bool((judged & (errors.sum(0, where=known) > _SHARE_OF_MANY * change)).any())
    judged = (size >= _HUGE) | ((size >= LARGE_VALUE) & (change > _JITTER * size))
    return bool((judged & (errors.sum(0, where=known) > _SHARE_OF_FEW * change)).any())


@np.errstate(all="ignore")
def _merges_columns(table: np.ndarray) -> bool:
    """Whether two huge inputs, such as a start and an end, are too close throughout."""
    huge = table[:, (np.abs(table) >= _HUGE).any(0)]
    if not 1 < huge.shape[1] <= _FEW_COLUMNS:
        return False
    gaps, errors = _differences(np.sort(huge).T)
    known = np.isfinite(errors)
    return bool((errors.sum(1, where=known) > _SHARE_OF_FEW * gaps.sum(1, where=known)).any())


def _differences(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of the differences from row to row, and their errors in float32."""
    errors = table.astype(np.float32) - table
    return np.abs(table[1:] - table[:-1]), np.abs(errors[1:] - errors[:-1])


__getattr__ = old_names(__name__)
