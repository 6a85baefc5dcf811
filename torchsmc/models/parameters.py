"""How the ready-made models store their parameters."""

import numbers
from typing import Any

import torch
from torch import Tensor, nn

from ..tensors.arrays import as_tensor


def register_parameters(model: nn.Module, **parameters: Any) -> None:
    """Set attributes so that `.to()`, `.parameters()` and `.state_dict()` find the tensors.

    A plain number stays a number, and so adapts to the dtype and device of the data. A list takes
    the dtype and device of the tensors and arrays given with it.
    """
    tensors = {
        name: as_tensor(value, name)
        for name, value in parameters.items()
        if value is not None and not isinstance(value, numbers.Real)
    }
    typed = [x for name, x in tensors.items() if hasattr(parameters[name], "dtype")]
    dtypes = [x.dtype for x in typed if x.is_floating_point()] or [torch.get_default_dtype()]
    dtype = max(dtypes, key=lambda dtype: dtype.itemsize)
    for name, value in parameters.items():
        if name not in tensors:
            setattr(model, name, None if value is None else float(value))
        elif isinstance(value, nn.Parameter):
            setattr(model, name, value)
        elif isinstance(value, Tensor):
            model.register_buffer(name, value if value.is_floating_point() else value.to(dtype))
        else:
            model.register_buffer(name, tensors[name].to(typed[0].device if typed else None, dtype))


def parameter_tensor(value: Tensor | float, x: Tensor | None = None) -> Tensor:
    """Return a parameter as a tensor, in the dtype of `x` if that is given."""
    if x is None:
        return torch.as_tensor(value)
    return value.to(x.dtype) if isinstance(value, Tensor) else x.new_full((), value)
