"""Reading the inputs, the dtype and the devices from a caller's `y` and `inputs`."""

from collections.abc import Mapping

import torch
from torch import Tensor

from ..tensors.arrays import Array, Inputs, as_tensor
from ..tensors.pytree import State, leaves, tree_map
from ..tensors.torch_compat import has_values
from .labels import align_rows, warn_of_unnamed_column


def as_inputs(inputs: Inputs, length: int | None, y: Array | None = None) -> State:
    """Convert `inputs` to tensors of `length` rows. Labelled rows are put in the order of `y`.

    If `length` is None, `inputs` is a single row, and gains a time dimension of size 1.
    """
    if isinstance(inputs, Mapping):
        inputs = dict(inputs)
    for leaf in leaves(inputs):
        warn_of_unnamed_column(leaf, "inputs")
    tensors = tree_map(lambda leaf: as_tensor(align_rows(leaf, y), "inputs"), inputs)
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


def devices_given(*data: object) -> list[torch.device]:
    """Return the devices of the tensors among `data`."""
    return [leaf.device for tree in data for leaf in leaves(tree) if isinstance(leaf, Tensor)]
