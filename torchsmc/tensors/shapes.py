"""Broadcasting of shapes, without the half second that PyTorch's version takes to import SymPy."""

from collections.abc import Sequence

import numpy as np
from torch import Size


def broadcast_shapes(*shapes: Sequence[int]) -> Size:
    """Broadcast shapes as `torch.broadcast_shapes` does, raising `RuntimeError` on a mismatch."""
    try:
        return Size(np.broadcast_shapes(*map(tuple, shapes)))
    except ValueError as error:
        raise RuntimeError(str(error)) from None
