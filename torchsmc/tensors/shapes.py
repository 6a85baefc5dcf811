"""Broadcasting of shapes. PyTorch's own imports SymPy, which takes half a second."""

from collections.abc import Sequence

import numpy as np
from torch import Size


def broadcast_shapes(*shapes: Sequence[int]) -> Size:
    """As `torch.broadcast_shapes`, with its `RuntimeError`."""
    try:
        return Size(np.broadcast_shapes(*map(tuple, shapes)))
    except ValueError as error:
        raise RuntimeError(str(error)) from None
