"""Queries of autograd's graph: which parameters a tensor depends on."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..tensors.func_transforms import has_nonzero, tangent_of
from ..tensors.torch_compat import has_sparse_gradient, has_values


def parameters_of(tensor: Tensor, real_and_dense: bool = False) -> list[Tensor]:
    """Return the leaves of the graph of `tensor`, or only those with a real, dense gradient."""
    if tensor.grad_fn is None:
        return [tensor] if tensor.requires_grad else []
    pending = [tensor.grad_fn]
    visited = set(pending)
    parameters, sparse = [], set()
    while pending:
        node = pending.pop()
        if hasattr(node, "variable"):
            parameters.append(node.variable)
        for parent, _ in node.next_functions:
            if real_and_dense and has_sparse_gradient(node):
                sparse.add(getattr(parent, "variable", None))
            if parent is not None and parent not in visited:
                visited.add(parent)
                pending.append(parent)
    return [x for x in parameters if not (x in sparse or (real_and_dense and x.is_complex()))]


def gradient_masks(values: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """Return, for each parameter, a mask of the entries in which `values` has a gradient."""
    # With equal weights, the gradients of two elements could cancel.
    weights = torch.linspace(1, 2, values.numel(), dtype=values.dtype, device=values.device)
    total = (values * weights.view(values.shape)).sum()
    gradients = torch.autograd.grad(total, parameters, retain_graph=True, materialize_grads=True)
    return [gradient.to_dense() != 0 for gradient in gradients]


def depends_on_parameters(values: Tensor) -> bool:
    """Return whether any element of `values` has a nonzero derivative.

    For a fake or meta tensor, whose values cannot be read, return whether it requires a gradient.
    """
    if not values.requires_grad or not has_values(values):
        return values.requires_grad
    if (tangent := tangent_of(values)) is not None and has_nonzero(tangent):
        return True
    parameters = parameters_of(values) if values.grad_fn is not None else []
    return bool(parameters) and any(map(has_nonzero, gradient_masks(values, parameters)))
