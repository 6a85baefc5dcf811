"""Whatever users hold their data in, as tensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .labels import aligned
from .private import has_values
from .tree import State, leaves, tree_map


def as_tensor(data: Any, name: str) -> Tensor:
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


def _numbers(array: np.ndarray, name: str, columns: list[Any]) -> np.ndarray:
    if array.dtype.kind in "mMc":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    numbers = np.full(array.shape, np.nan)
    for place, value in np.ndenumerate(array):
        if value is None or type(value).__name__ in ("NAType", "MaskedConstant"):
            continue
        if isinstance(value, str | bytes) or not hasattr(value, "__float__"):
            column = f" in column {columns[place[-1]]!r}" if columns else ""
            kind = "text" if isinstance(value, str | bytes) else type(value).__name__
            raise ValueError(f"{name} must be numeric, but holds {kind}{column}: {str(value)!r}")
        numbers[place] = float(value)
    return numbers


def as_inputs(inputs: Any, length: int | None, y: Any = None) -> State:
    """`inputs` as tensors of `length` rows. For None they are one row, and gain that dimension.

    Labelled inputs follow the labels of `y`.
    """
    if isinstance(inputs, Mapping):
        inputs = dict(inputs)
    tensors = tree_map(lambda leaf: as_tensor(aligned(leaf, y), "inputs"), inputs)
    if length is None:
        return tree_map(lambda leaf: leaf[None], tensors)
    for leaf in leaves(tensors):
        if leaf.shape[:1] != (length,):
            raise ValueError(
                f"inputs must have a row for each step: length {length}, "
                f"but got {tree_map(lambda x: tuple(x.shape), tensors)}"
            )
    return tensors


def natural_dtype(tensor: Tensor, data: Any) -> torch.dtype:
    """The dtype that a model of plain numbers takes from `data`, converted as `tensor`."""
    typed = hasattr(data, "dtype") or hasattr(data, "dtypes")
    if typed and tensor.dtype in (torch.float32, torch.float64):
        return tensor.dtype
    if tensor.is_cpu and has_values(tensor) and tensor.dtype != torch.bool:
        finite = tensor.double().nan_to_num(0.0, 0.0, 0.0)
        if (finite.abs() > 2**24).any():  # float32 would round whole numbers
            return torch.float64
    return torch.get_default_dtype()


def devices_given(*data: Any) -> list[torch.device]:
    """The devices of whatever among `data` is already a tensor."""
    return [leaf.device for tree in data for leaf in leaves(tree) if isinstance(leaf, Tensor)]


def place(tree: State, dtype: torch.dtype, device: torch.device) -> State:
    """Move to `device`, with floating-point leaves cast to `dtype` and the others left whole."""
    return tree_map(lambda x: x.to(device, dtype if x.is_floating_point() else x.dtype), tree)
