"""Queries of autograd's graph: which parameters a tensor depends on."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..tensors.func_transforms import has_nonzero, tangent_of
from ..tensors.torch_compat import has_sparse_gradient, has_values


def parameters_of(tensor: Tensor) -> list[Tensor]:
    """Return the leaves of the autograd graph of `tensor`."""
    if tensor.grad_fn is None:
        return [tensor] if tensor.requires_grad else []
    return [node.variable for node in _nodes(tensor) if hasattr(node, "variable")]


def plain_parameters_of(tensor: Tensor) -> list[Tensor]:
    """Return the leaves for which `torch.autograd.grad` gives a real, dense gradient.

    It refuses a graph that has a reentrant checkpoint, so there are then none.
    """
    leaves, sparse = [], set()
    for node in _nodes(tensor):
        if (kind := type(node).__name__) == "CheckpointFunctionBackward":
            return []
        if kind.startswith(("Embedding", "Gather")) and has_sparse_gradient(node):
            sparse |= {getattr(parent, "variable", None) for parent, _ in node.next_functions}
        if hasattr(node, "variable"):
            leaves.append(node.variable)
    return [x for x in leaves if x.layout == torch.strided and not (x.is_complex() or x in sparse)]


def _nodes(tensor: Tensor) -> Iterator[Any]:
    """Yield each node of the autograd graph of `tensor`, once."""
    pending = [] if tensor.grad_fn is None else [tensor.grad_fn]
    visited = set(pending)
    while pending:
        yield (node := pending.pop())
        for parent, _ in node.next_functions:
            if parent is not None and parent not in visited:
                visited.add(parent)
                pending.append(parent)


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
