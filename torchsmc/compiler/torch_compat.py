"""The private names of PyTorch that tracing uses.

If a release of PyTorch drops one, compiling fails with a warning and the filter runs eagerly.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

try:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
except ImportError:
    DispatchMode = object  # type: ignore

__all__ = [
    "DispatchMode",
    "is_in_custom_function",
    "is_mutable",
    "standard_gamma_grad",
    "storage_of",
    "written_by",
]


def storage_of(tensor: Tensor) -> int:
    """Return an integer that is equal for tensors which share memory."""
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


def standard_gamma_grad(shape: Tensor, draw: Tensor) -> Tensor:
    """Return the derivative of a standard gamma draw in its shape, as `rsample` defines it."""
    return torch._standard_gamma_grad(shape, draw)


def is_in_custom_function() -> bool:
    """Return whether the `forward` of a `torch.autograd.Function` is running."""
    return not (torch._C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def is_mutable(target: object) -> bool:
    """Return whether an operation writes to any of its arguments."""
    return getattr(getattr(target, "_schema", None), "is_mutable", False)


def written_by(target: object, args: Sequence[Tensor]) -> list[Tensor]:
    """Return the positional arguments that an operation writes to."""
    schema = getattr(target, "_schema", None)
    if schema is None or not schema.is_mutable:
        return []
    pairs = zip(schema.arguments, args, strict=False)
    return [arg for formal, arg in pairs if formal.alias_info and formal.alias_info.is_write]
