"""Conversion of users' data (lists, NumPy, pandas, polars, xarray) to tensors."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .pytree import StateT, tree_map
from .torch_compat import has_values

_NUMERAL = re.compile(r"\s*([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)?\s*", re.ASCII)
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}")

Array: TypeAlias = Tensor | ArrayLike
"""A tensor, a number, a list, or an array, series or frame of NumPy, pandas, polars or xarray."""

Observations: TypeAlias = Array | Mapping[str, Array]
"""The type of `y`. A dict's keys, or a frame's columns, are matched to sites by name."""

Inputs: TypeAlias = Array | Mapping[str, "Inputs"] | None
"""The type of the `inputs=` argument."""


def as_tensor(data: object, name: str, locate: Callable[[int], str] = "row {}".format) -> Tensor:
    """Convert a tensor, number, list, NumPy array, series or frame to a tensor.

    Missing entries of every kind become NaN. No precision is lost: a list of floats gives float64.
    For error messages, `name` is the name of the argument, and `locate` describes a row.
    """
    if isinstance(data, Tensor):
        if data.is_complex():
            raise ValueError(f"{name} must hold real numbers, not {data.dtype}")
        return data
    if isinstance(data, list | tuple) and data and all(isinstance(v, Tensor) for v in data):
        if type(data) is tuple and len(data) == 2 and data[0].dim():
            raise TypeError(f"{name} is a pair of tensors; unpack it: states, y = simulate(...)")
        return torch.stack(list(data))
    if isinstance(data, Mapping):
        raise TypeError(f"{name} must be one array, not a dict: stack its entries as columns")
    try:
        array = np.asarray(_fill_masked(data.to_numpy() if hasattr(data, "to_numpy") else data))
    except ValueError as error:
        raise ValueError(f"the rows of {name} must all have one shape") from error
    if array.dtype.kind not in "biuf":
        array = _to_float_array(array, name, list(getattr(data, "columns", ())), locate)
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "bf" else np.dtype(np.int64)
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def is_missing(cell: object) -> bool:
    """Return whether a cell of a table is empty: None, NaN, NaT, NA or blank text."""
    if isinstance(cell, str):
        return not cell.strip()
    return cell is None or type(cell).__name__ in ("NAType", "MaskedConstant") or cell != cell


def _fill_masked(data: object) -> object:
    """Replace masked entries by None, at any depth. NumPy drops the masks of a list's rows."""
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), None, np.ma.getdata(data)).tolist()  # type: ignore
    if isinstance(data, Sequence) and not isinstance(data, str | bytes):
        return [row if type(row) is float else _fill_masked(row) for row in data]
    return data


def _to_float_array(
    array: np.ndarray, name: str, columns: list[object], locate: Callable[[int], str]
) -> np.ndarray:
    """Convert an array of objects to float64, with NaN for the missing entries."""
    if array.dtype.kind in "mMc":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    numbers = np.full(array.shape, np.nan)
    for index, value in np.ndenumerate(array):
        if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
            continue
        if not _is_number(value):
            raise _not_numeric_error(array, index, name, columns, locate)
        numbers[index] = float(value)
    return numbers


def _is_number(value: object) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str | bytes)


def _not_numeric_error(
    array: np.ndarray,
    first: tuple[int, ...],
    name: str,
    columns: list[object],
    locate: Callable[[int], str],
) -> ValueError:
    """Return the error for an array whose first non-numeric entry is at index `first`.

    One bad cell in a CSV file makes its whole column text. The message therefore shows the first
    cell of that column that does not look like a number.
    """
    texts = ((cell, x) for cell, x in np.ndenumerate(array) if isinstance(x, str))
    column_texts = ((cell, text) for cell, text in texts if cell[1:] == first[1:])
    bad_cells = (cell for cell, text in column_texts if not _NUMERAL.fullmatch(text))
    index = next(bad_cells, first)
    value = array[index]
    kind = "text" if isinstance(value, str | bytes) else type(value).__name__
    column = f" in column {columns[index[-1]]!r}" if columns else ""
    row = f" ({locate(index[0])})" if index else ""
    if hasattr(value, "strftime") or _DATE.match(str(value)):
        advice = "Make the dates the index, with .set_index(...), or leave them out."
    elif _NUMERAL.fullmatch(str(value)):
        advice = "Convert it with .astype(float), or read_csv(..., skipinitialspace=True)."
    else:
        advice = "Leave the column out, or tell read_csv its na_values=, thousands= or skiprows=."
    return ValueError(
        f"{name} must be numeric, but holds {kind}{column}: {str(value)!r}{row}. {advice}"
    )


def natural_dtype(tensor: Tensor, data: object) -> torch.dtype:
    """Return the dtype that `data` implies, for a model that has no tensors of its own.

    `tensor` is `data` after conversion.
    """
    typed = hasattr(data, "dtype") or hasattr(data, "dtypes")
    if typed and tensor.dtype in (torch.float32, torch.float64):
        return tensor.dtype
    if tensor.is_cpu and has_values(tensor) and tensor.dtype != torch.bool:
        finite = tensor.double().nan_to_num(0.0, 0.0, 0.0)
        if (finite.abs() > 2**24).any():  # float32 would round integers this large.
            return torch.float64
    return torch.get_default_dtype()


def to_dtype_and_device(tree: StateT, dtype: torch.dtype, device: torch.device) -> StateT:
    """Move every leaf to `device`, and cast the floating-point leaves to `dtype`."""
    return tree_map(lambda x: x.to(device, dtype if x.is_floating_point() else x.dtype), tree)
