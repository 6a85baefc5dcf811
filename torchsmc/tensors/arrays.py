"""Whatever users hold their data in, as tensors."""

import re
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .pytree import State, tree_map

_NUMERAL = re.compile(r"\s*([-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?)?\s*", re.ASCII)
_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4}")

Array: TypeAlias = Tensor | ArrayLike
"""A tensor, a number, a list, or an array, series or frame of NumPy, pandas, polars or xarray."""

Observations: TypeAlias = Array | Mapping[str, Array]
"""What a caller gives as `y`. The keys of a dict, and a frame's columns, go to sites by name."""

Inputs: TypeAlias = Array | Mapping[str, "Inputs"] | None
"""What a caller gives as `inputs=`."""


def as_tensor(data: object, name: str) -> Tensor:
    """A tensor from a tensor, number, list, NumPy array, or pandas or polars series or frame.

    Missing entries of every kind become NaN. No precision is lost: lists give float64.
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
        array = np.asanyarray(data.to_numpy() if hasattr(data, "to_numpy") else data)
    except ValueError as error:
        raise ValueError(f"the rows of {name} must all have one shape") from error
    if np.ma.is_masked(array):
        array = np.where(np.ma.getmaskarray(array), None, np.ma.getdata(array))  # type: ignore
    if array.dtype.kind not in "biuf":
        array = _numbers(array, name, list(getattr(data, "columns", ())))
    dtype = array.dtype.newbyteorder("=") if array.dtype.kind in "bf" else np.dtype(np.int64)
    return torch.from_numpy(np.array(array, dtype=dtype, order="C"))


def _numbers(array: np.ndarray, name: str, columns: list[object]) -> np.ndarray:
    if array.dtype.kind in "mMc":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    numbers = np.full(array.shape, np.nan)
    for to_dtype_and_device, value in np.ndenumerate(array):
        if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
            continue
        if not _is_number(value):
            raise _not_numeric(array, to_dtype_and_device, name, columns)
        numbers[to_dtype_and_device] = float(value)
    return numbers


def _is_number(value: object) -> bool:
    return hasattr(value, "__float__") and not isinstance(value, str | bytes)


def _not_numeric(
    array: np.ndarray, first: tuple[int, ...], name: str, columns: list[object]
) -> ValueError:
    """One bad cell makes text of a whole column of a CSV file, so that cell is the one to show."""
    texts = ((at, x) for at, x in np.ndenumerate(array) if isinstance(x, str))
    spoilt = (at for at, text in texts if at[1:] == first[1:] and not _NUMERAL.fullmatch(text))
    to_dtype_and_device = next(spoilt, first)
    value = array[to_dtype_and_device]
    kind = "text" if isinstance(value, str | bytes) else type(value).__name__
    column = f" in column {columns[to_dtype_and_device[-1]]!r}" if columns else ""
    row = f" (row {to_dtype_and_device[0]})" if to_dtype_and_device else ""
    if hasattr(value, "strftime") or _DATE.match(str(value)):
        cure = "Make the dates the index, with .set_index(...), or leave them out."
    elif _NUMERAL.fullmatch(str(value)):
        cure = "Convert it with .astype(float), or read_csv(..., skipinitialspace=True)."
    else:
        cure = "Leave the column out, or tell read_csv its na_values=, thousands= or skiprows=."
    return ValueError(
        f"{name} must be numeric, but holds {kind}{column}: {str(value)!r}{row}. {cure}"
    )


def to_dtype_and_device(tree: State, dtype: torch.dtype, device: torch.device) -> State:
    """Move to `device`, with floating-point leaves cast to `dtype` and the others left whole."""
    return tree_map(lambda x: x.to(device, dtype if x.is_floating_point() else x.dtype), tree)
