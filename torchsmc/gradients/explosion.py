"""Warns of a pathwise gradient that has exploded, as that of a chaotic model does."""

from functools import partial

import torch
from torch import Tensor

from ..tensors.context import is_host
from ..tensors.func_transforms import after_backward, is_batched, is_transformed
from ..tensors.torch_compat import has_values
from ..tensors.warn import warn
from .autograd_graph import parameters_of

_MAX_ELASTICITY = 1000.0
"""The largest credible relative change in the log-likelihood, for one in a parameter.

Beyond it, a change of 0.1% in the parameter would change the log-likelihood by its whole size. The
measure has no units, and is small near a maximum.
"""


def watch_for_explosion(total: Tensor, steps: int) -> Tensor:
    """Return `total`, whose backward pass then checks the gradient of each parameter.

    The check reads values, so it is made only on a CPU.
    """
    if is_transformed() or not (
        total.requires_grad and is_host(total.device) and has_values(total)
    ):
        return total
    size = float(total.detach().nan_to_num(0.0, 0.0, 0.0).abs().sum()) + steps * total.numel()
    parameters = parameters_of(total)
    watched = total.clone()
    watched.register_hook(partial(_watch_parameters, parameters, size))
    return watched


def _watch_parameters(parameters: list[Tensor], size: float, adjoint: Tensor | None) -> None:
    """Check the gradients that reach `parameters` in the backward pass that is running."""
    if adjoint is None or torch.is_grad_enabled() or is_batched(adjoint):
        return
    # A parameter's gradient includes the other terms of a loss, so a small weight lowers no limit.
    limit = _MAX_ELASTICITY * size * max(1.0, float(adjoint.abs().max()))
    for parameter in parameters:
        after_backward(parameter.register_hook(partial(_check, parameter, limit)).remove)


def _check(parameter: Tensor, limit: float, gradient: Tensor | None) -> None:
    if gradient is None or gradient.is_sparse:
        return
    if ((gradient * parameter).abs() > limit).any() or gradient.isinf().any():
        warn(
            "the pathwise gradient is swamped by its noise: it says that a change of 0.1% in a "
            "parameter would change the log-likelihood by more than its whole size. That happens "
            "when the dynamics amplify small changes, as chaotic ones do. Return a distribution "
            "from transition and use gradient='auto', or fit without gradients, by "
            "learning.iterated_filtering or learning.pmmh."
        )
