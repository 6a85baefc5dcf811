"""Combines the smoothed and the pathwise gradient, for each parameter, by inverse variance.

The difference of the two gradients is a control variate. The result is the smoothed estimate, plus
a term whose gradient is a multiple of that difference. That term reaches only the real, dense
leaves of the autograd graph, so any other tensor gets the smoothed gradient.

A second derivative comes from one estimator, the less noisy over all parameters, so that a Hessian
is symmetric.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..tensors.func_transforms import (
    backward_retains_graph,
    has_nonzero,
    is_batched,
    is_transformed,
    tangent_of,
)
from ..tensors.torch_compat import without_hooks
from ..tensors.weights import gradient_only
from .autograd_graph import parameters_of, plain_parameters_of
from .kept_weights import KeptWeights
from .variance import Differentiate, GroupedEstimate, Measured

_ROUNDING = 64  # A spread within this many rounding errors of a gradient measures nothing.


class Estimates(NamedTuple):
    """The two estimates from one run. If the model may jump, the pathwise is biased."""

    smoothed: GroupedEstimate
    pathwise: GroupedEstimate
    may_jump: bool


class _Comparison(NamedTuple):
    """The two gradients for one parameter, with their variances."""

    smoothed: Measured
    pathwise: Measured
    may_jump: bool

    def is_unreached(self) -> Tensor:
        """Return a mask of the entries that log p(x, y) does not read, such as a proposal's."""
        return (self.smoothed.gradient == 0) & (self.smoothed.variance == 0)

    def pathwise_weight(self) -> Tensor:
        """Return the weight of the pathwise gradient in each entry.

        If the smoothed paths show no spread, they coincide wherever the parameter acts, or do not
        depend on it. The pathwise gradient then has all the weight.
        """
        gradient, variance = self.smoothed
        if self.may_jump:
            return self.is_unreached().to(gradient.dtype)
        rounding = _ROUNDING * torch.finfo(gradient.dtype).eps * gradient
        weight = variance / (variance + self.pathwise.variance)
        weight = weight.where(variance > rounding.square(), 1.0)
        return weight.where(self.pathwise.variance.isfinite(), 0.0)

    def difference(self) -> Tensor:
        """Return the pathwise gradient less the smoothed, or 0 where that is not finite."""
        return (self.pathwise.gradient - self.smoothed.gradient).nan_to_num(0.0, 0.0, 0.0)


def combine(estimates: Estimates, kept: KeptWeights | None, uses_kept: bool) -> Tensor:
    """Return the log-likelihood with the combined gradient.

    Args:
        estimates: The estimates to combine.
        kept: The weights of earlier calls, to which a measurement is added, or None.
        uses_kept: Whether to use those weights, and measure nothing.
    """
    smoothed, pathwise = estimates.smoothed.total, estimates.pathwise.total
    if is_transformed():
        return _combine_under_transform(estimates)
    parameters = plain_parameters_of(smoothed + pathwise)
    if not parameters:
        return smoothed
    weights = kept.weights if kept and uses_kept and kept.fit(parameters) else None
    held = (estimates, parameters, kept, weights)
    return _ControlVariate.apply(held, smoothed, *parameters)


def _compare(estimates: Estimates, differentiate: Differentiate) -> list[_Comparison]:
    """Return the two gradients and their variances, for each parameter."""

    # Each of these passes adds to the `grad` of a tensor with `retain_grad`. With the smoothed ones
    # negated, they add a control variate there too.
    def negated(values: Tensor) -> list[Tensor]:
        return [-x for x in differentiate(-values)]

    smoothed = estimates.smoothed.measure(negated)
    pathwise = estimates.pathwise.measure(differentiate)
    return [_Comparison(*pair, estimates.may_jump) for pair in zip(smoothed, pathwise, strict=True)]


def _prefers_pathwise(comparisons: Sequence[_Comparison]) -> Tensor:
    """Return whether the pathwise variance is the smaller, in the geometric mean of all entries."""
    if comparisons[0].may_jump:
        return torch.tensor(False, device="cpu")
    log_ratios = [(x.smoothed.variance / x.pathwise.variance).log() for x in comparisons]
    return torch.stack([x.nan_to_num(0.0, 0.0, 0.0).sum().cpu() for x in log_ratios]).sum() > 0


def _gradients(
    parameters: Sequence[Tensor], adjoint: Tensor, values: Tensor, create_graph: bool = False
) -> list[Tensor]:
    """Return the gradients of each row of `values`, stacked by parameter. The graph is kept."""
    if not values.requires_grad:
        return [x.new_zeros(len(values), *x.shape) for x in parameters]
    with without_hooks(parameters):  # They act once, on the combined gradient.
        rows = [
            torch.autograd.grad(
                row, parameters, adjoint, True, create_graph=create_graph, materialize_grads=True
            )
            for row in values
        ]
    return [torch.stack(by_row) for by_row in zip(*rows, strict=True)]


class _ControlVariate(torch.autograd.Function):
    """Returns the smoothed estimate, and adds the control variate to the parameters' gradients.

    The variances are measured in the backward pass, so they are those of the loss in hand. The
    estimates are passed inside a tuple, so that autograd does not differentiate them directly.
    """

    @staticmethod
    def forward(ctx: Any, held: object, smoothed: Tensor, *_: Tensor) -> Tensor:
        ctx.held = held
        return smoothed.clone()

    @staticmethod
    def backward(ctx: Any, *adjoints: Tensor) -> tuple[Tensor | None, ...]:
        if ctx.held is None:
            raise RuntimeError(
                "Trying to backward through the graph a second time. Pass retain_graph=True to "
                "the first backward pass."
            )
        (estimates, parameters, kept, weights), (adjoint,) = ctx.held, adjoints
        if not backward_retains_graph():
            ctx.held = None
        is_differentiated_again = torch.is_grad_enabled()
        if is_batched(adjoint):  # A vectorised Jacobian, whose rows cannot be measured.
            return None, adjoint, *[None] * len(parameters)
        with torch.enable_grad():
            differentiate = partial(_gradients, parameters, adjoint.detach())
            if weights is not None and not is_differentiated_again:
                found = differentiate((estimates.pathwise.total - estimates.smoothed.total)[None])
                pairs = zip(weights, found, strict=True)
                return None, adjoint, *(w * x[0].nan_to_num(0.0, 0.0, 0.0) for w, x in pairs)
            comparisons = _compare(estimates, differentiate)
        if not is_differentiated_again:
            weights = [x.pathwise_weight() for x in comparisons]
            if kept is not None:
                kept.add(weights, [x.is_unreached() for x in comparisons])
            pairs = zip(weights, (x.difference() for x in comparisons), strict=True)
            return None, adjoint, *(weight * difference for weight, difference in pairs)

        masks = [x.is_unreached() & (x.pathwise.gradient != 0) for x in comparisons]
        masks = [mask | _prefers_pathwise(comparisons) for mask in masks]
        if not any(map(has_nonzero, masks)):
            return None, adjoint, *[None] * len(parameters)
        difference = estimates.pathwise.total - estimates.smoothed.total
        gradients = _gradients(parameters, adjoint, difference[None], create_graph=True)
        return None, adjoint, *(x[0].where(m, 0.0) for x, m in zip(gradients, masks, strict=True))


def _combine_under_transform(estimates: Estimates) -> Tensor:
    """Do `combine` under `torch.func` or in forward mode, where the work cannot be deferred.

    The control variate is added as a linear term. In reverse mode a batch gets none, since the
    weight that the loss will give to each element is not yet known.
    """
    smoothed, pathwise = estimates.smoothed.total, estimates.pathwise.total
    is_forward = tangent_of(pathwise) is not None
    parameters = [] if is_forward else parameters_of(smoothed + pathwise)
    if not (is_forward or parameters):
        return smoothed
    differentiate = (
        _tangents if is_forward else partial(_gradients, parameters, torch.ones_like(smoothed))
    )
    comparisons = _compare(estimates, differentiate)
    trains_proposal = any(
        has_nonzero(x.is_unreached() & (x.pathwise.gradient != 0)) for x in comparisons
    )
    use_pathwise = _prefers_pathwise(comparisons) | trains_proposal
    total = pathwise.where(use_pathwise, smoothed)
    slopes = [
        ((x.pathwise_weight() - use_pathwise.float()) * x.difference()).detach()
        for x in comparisons
    ]
    if is_forward:
        return total + forward_ad.make_dual(torch.zeros_like(total.detach()), slopes[0])
    if total.numel() > 1:
        return total
    return total + sum(
        (gradient_only(x) * slope).sum() for x, slope in zip(parameters, slopes, strict=True)
    )


def _tangents(values: Tensor) -> list[Tensor]:
    tangent = tangent_of(values)
    return [torch.zeros_like(values) if tangent is None else tangent]
