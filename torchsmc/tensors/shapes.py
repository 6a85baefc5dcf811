"""Broadcasting, and views that change the shape of a tensor."""

from collections.abc import Iterable, Sequence

import numpy as np
from torch import Size, Tensor


def broadcast_shapes(*shapes: Sequence[int]) -> Size:
    """Broadcast shapes as `torch.broadcast_shapes` does, raising `RuntimeError` on a mismatch."""
    try:
        return Size(np.broadcast_shapes(*map(tuple, shapes)))
    except ValueError as error:
        raise RuntimeError(str(error)) from None


def common_shape(shapes: Iterable[Size]) -> Size:
    """Broadcast `shapes`, with a fast path for the usual case in which they are all equal."""
    distinct = set(shapes)
    return distinct.pop() if len(distinct) == 1 else broadcast_shapes(*distinct)


def without_event(tensor: Tensor, event: Sequence[int]) -> Size:
    """Return the shape of `tensor` before its last dimensions, which are as many as `event` has."""
    return tensor.shape[: tensor.dim() - len(event)]


def pad_right(tensor: Tensor, dims: int) -> Tensor:
    """View `tensor` with trailing ones, so that it lines up with a tensor of `dims` dimensions."""
    extra = dims - tensor.dim()
    return tensor.view(tensor.shape + (1,) * extra) if extra else tensor


def unbroadcast(tensor: Tensor, event_dims: int = 0) -> Tensor:
    """Undo broadcasting, so that work on a repeated value is done once."""
    strides = tensor.stride()[: tensor.dim() - event_dims]
    if 0 not in strides:
        return tensor
    if len(strides) == 1:
        return tensor[:1]
    return tensor[tuple(slice(None) if stride else slice(1) for stride in strides)]


def reversed_dims(tensor: Tensor) -> Tensor:
    """Return a view with the dimensions in the opposite order."""
    return tensor.permute(*reversed(range(tensor.dim()))) if tensor.dim() > 1 else tensor
