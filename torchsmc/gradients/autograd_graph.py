"""What a tensor's derivatives reach."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors.func_transforms import has_nonzero, tangent_of
from ..tensors.torch_compat import has_values


def parameters_of(tensor: Tensor) -> list[Tensor]:
    """The leaves of autograd's graph behind a tensor."""
    if tensor.grad_fn is None:
        return [tensor] if tensor.requires_grad else []
    pending = [tensor.grad_fn]
    visited = set(pending)
    found = []
    while pending:
        node = pending.pop()
        if hasattr(node, "variable"):
            found.append(node.variable)
        for earlier, _ in node.next_functions:
            if earlier is not None and earlier not in visited:
                visited.add(earlier)
                pending.append(earlier)
    return found


def reach(values: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """For each parameter, a mask of the entries that some of `values` move with."""
    uneven = torch.linspace(1, 2, values.numel(), dtype=values.dtype, device=values.device)
    total = (values * uneven.view(values.shape)).sum()  # Equal weights would let slopes cancel.
    slopes = torch.autograd.grad(total, parameters, retain_graph=True, materialize_grads=True)
    return [slope != 0 for slope in slopes]


def moves(values: Tensor) -> bool:
    """Whether any of `values` has a derivative that is not 0. With no numbers to see, if it may."""
    if not values.requires_grad or not has_values(values):
        return values.requires_grad
    if (tangent := tangent_of(values)) is not None and has_nonzero(tangent):
        return True
    parameters = parameters_of(values) if values.grad_fn is not None else []
    return bool(parameters) and any(map(has_nonzero, reach(values, parameters)))
