"""What a caller's `y` and `inputs` say of a run: its rows, its dtype and its device."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..tensors.arrays import Array, Inputs, as_tensor
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.torch_compat import has_values
from .labels import aligned, check_names


def as_inputs(inputs: Inputs, length: int | None, y: Array | None = None) -> State:
    """`inputs` as tensors of `length` rows. For None they are one row, and gain that dimension.

    Labelled rows follow the labels of `y`.
    """
    if isinstance(inputs, Mapping):
        inputs = dict(inputs)
    for leaf in leaves(inputs):
        check_names(leaf, "inputs")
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


def natural_dtype(tensor: Tensor, data: object) -> torch.dtype:
    """The dtype that a model of plain numbers takes from `data`, converted as `tensor`."""
    typed = hasattr(data, "dtype") or hasattr(data, "dtypes")
    if typed and tensor.dtype in (torch.float32, torch.float64):
        return tensor.dtype
    if tensor.is_cpu and has_values(tensor) and tensor.dtype != torch.bool:
        finite = tensor.double().nan_to_num(0.0, 0.0, 0.0)
        if (finite.abs() > 2**24).any():  # float32 would round whole numbers
            return torch.float64
    return torch.get_default_dtype()


def devices_given(*data: object) -> list[torch.device]:
    """The devices of whatever among `data` is already a tensor."""
    return [leaf.device for tree in data for leaf in leaves(tree) if isinstance(leaf, Tensor)]
