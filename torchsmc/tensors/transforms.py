"""Tensors under the transforms of `torch.func`."""

import numpy as np
from torch import Tensor


def plain_values(tensor: Tensor) -> np.ndarray:
    """The numbers of a tensor, on the host. Under `torch.func.grad` it has no storage to share."""
    try:
        return tensor.numpy(force=True)
    except RuntimeError:
        return np.array(tensor.tolist())
