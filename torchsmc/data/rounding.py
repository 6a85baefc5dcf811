"""Detecting data whose changes float32 cannot resolve, such as Unix times.

No value is too large in itself: a population of 330,000,001 is just as useful when rounded. What
matters is the rounding error relative to the differences that a model may compute, between
consecutive rows or within a row.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..moved import old_names
from ..tensors.func_transforms import to_numpy
from ..tensors.torch_compat import has_values

LARGE_VALUE = 1e3
"""Smaller values are checked only in a longer series, since two rows may be close by chance."""

USE_FLOAT64 = (
    "Use float64: call .double() on y and on every tensor of the model (model.double() reaches "
    "only parameters and buffers). To simulate a model of plain numbers, call "
    "torch.set_default_dtype(torch.float64)."
)
ROUNDING_ADVICE = f"{USE_FLOAT64} Or measure from a nearer origin."

_HUGE = 2.0**20  # From this size on, float32 cannot resolve tenths.
_MAX_ROWS = 1000
_MAX_COLUMNS = 64
_FEW_ROWS = 3
_MAX_HUGE_COLUMNS = 16
_TOLERANCE = 0.01  # The fraction of the changes that rounding may lose.
_TOLERANCE_FOR_FEW = 0.05  # The same fraction, when there are only a few differences.
_JITTER = 1e-9  # A constant computed in float64 may vary by this fraction of its size.


class PreviousRow(NamedTuple):
    """The last row that was read, kept to check the change to the next row.

    Attributes:
        y: The first of its observations that float32 might round. Empty if none is large.
        inputs: The same for its inputs.
        told: Whether the warning has already been given for data that arrive row by row.
    """

    y: tuple[float, ...] = ()
    inputs: tuple[float, ...] = ()
    told: bool = False


def find_lossy_data(
    y: list[Tensor], inputs: list[Tensor], previous: PreviousRow, one_row: bool
) -> tuple[list[str], PreviousRow]:
    """Return which of `"y"` and `"inputs"` float32 cannot resolve, and the new `PreviousRow`.

    Data that arrive row by row are reported only once. Integer inputs are never cast, so they are
    not checked.
    """
    precise_y = [x for x in y if x.dtype in (torch.float64, torch.int64)]
    precise_inputs = [x for x in inputs if x.dtype == torch.float64]
    y_values = _values_to_check(precise_y, previous.y)
    input_values = _values_to_check(precise_inputs, previous.inputs)
    names = ["y"] if y_values is not None and _loses_changes(y_values) else []
    if input_values is not None and (_loses_changes(input_values) or _merges_columns(input_values)):
        names.append("inputs")
    already_warned = one_row and previous.told
    has_warned = already_warned or (one_row and bool(names))
    last_row = PreviousRow(_last_row(y_values), _last_row(input_values), has_warned)
    return ([] if already_warned else names), last_row


def rounding_warning(name: str) -> str:
    """Return the warning that float32 cannot resolve `name`, which is `"y"` or `"inputs"`."""
    return (
        f"the model works in float32, which cannot resolve the changes in {name}. {ROUNDING_ADVICE}"
    )


def _values_to_check(arrays: list[Tensor], before: tuple[float, ...]) -> np.ndarray | None:
    """Return the last rows and first columns of the arrays as one table, below the row `before`.

    Return None if there is nothing to check.
    """
    values = [to_numpy(x[-_MAX_ROWS:]) for x in arrays if has_values(x) and x.numel()]
    if not values:
        return None
    corners = [x.reshape(len(x), -1)[:, :_MAX_COLUMNS] for x in values]
    table = np.concatenate(corners, 1, dtype=float)
    if len(table) <= _FEW_ROWS and not (np.abs(table) >= LARGE_VALUE).any():
        return None
    follows = len(before) == table.shape[1] and len(table) < _MAX_ROWS
    return np.vstack([before, table]) if follows else table


def _last_row(table: np.ndarray | None) -> tuple[float, ...]:
    """Return the table's last row if it holds a large value, else an empty tuple."""
    row = () if table is None else tuple(table[-1].tolist())
    return row if any(abs(value) >= LARGE_VALUE for value in row) else ()


@np.errstate(all="ignore")
def _loses_changes(table: np.ndarray) -> bool:
    """Return whether rounding to float32 loses much of some column's row-to-row changes."""
    if len(table) < 2:
        return False
    changes, errors = _differences(table)
    known = np.isfinite(errors)
    change = changes.sum(0, where=known)
    size = np.abs(table[1:]).max(0, where=known, initial=0)
    if len(table) > _FEW_ROWS:
        is_checked = (size >= _HUGE) | (change > _JITTER * size * known.sum(0))
        return bool((is_checked & (errors.sum(0, where=known) > _TOLERANCE * change)).any())
    is_checked = (size >= _HUGE) | ((size >= LARGE_VALUE) & (change > _JITTER * size))
    return bool((is_checked & (errors.sum(0, where=known) > _TOLERANCE_FOR_FEW * change)).any())


@np.errstate(all="ignore")
def _merges_columns(table: np.ndarray) -> bool:
    """Return whether float32 cannot separate two huge columns, such as start and end times."""
    huge = table[:, (np.abs(table) >= _HUGE).any(0)]
    if not 1 < huge.shape[1] <= _MAX_HUGE_COLUMNS:
        return False
    differences, errors = _differences(np.sort(huge).T)
    known = np.isfinite(errors)
    allowed = _TOLERANCE_FOR_FEW * differences.sum(1, where=known)
    return bool((errors.sum(1, where=known) > allowed).any())


def _differences(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the absolute row-to-row differences, and their absolute errors in float32."""
    errors = table.astype(np.float32) - table
    return np.abs(table[1:] - table[:-1]), np.abs(errors[1:] - errors[:-1])


__getattr__ = old_names(__name__)
