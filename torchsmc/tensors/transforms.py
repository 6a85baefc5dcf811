"""Tensors under the transforms of `torch.func`. PyTorch lists those only under a private name."""

import numpy as np
import torch
from torch import Tensor


def plain_values(tensor: Tensor) -> np.ndarray:
    """The numbers of a tensor, on the host. Under `torch.func.grad` it has no storage to share."""
    try:
        return tensor.numpy(force=True)
    except RuntimeError:
        return np.array(tensor.tolist())


def refuse_vmap() -> None:
    """Raise under `torch.func.vmap`, but for that of `jacfwd`, which maps only the tangents."""
    stack = getattr(torch._C._functorch, "get_interpreter_stack", lambda: None)()
    kinds = [interpreter.key().name for interpreter in stack or ()]
    if any(kind == "Vmap" and kinds[at + 1 : at + 2] != ["Jvp"] for at, kind in enumerate(kinds)):
        raise RuntimeError(
            "torchsmc cannot run under torch.func.vmap, and needs none: give the parameters or y a "
            "batch dimension, as in Model(torch.tensor([0.5, 0.8])) or y of shape (T, B), and each "
            "member of the batch is a filter of its own"
        )
