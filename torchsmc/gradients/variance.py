"""Measures the Monte Carlo variance of a gradient, for each parameter, from a single run.

Both gradients are weighted means of the scores of paths. Put the paths into a few groups at random.
The gradient of a group's total weight is then the group's share of the error, and the spread of the
groups gives the variance, as in the method of batch means.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors.shapes import pad_right
from ..tensors.weights import gradient_only

NUM_GROUPS = 4
"""Each group costs a backward pass. With fewer, a variance is too often far too small."""

Differentiate = Callable[[Tensor], Sequence[Tensor]]
"""Maps values `(K, *batch)` to their derivatives: for each parameter, `(K, *its shape)`."""


class Measured(NamedTuple):
    """An estimate of the gradient for one parameter, and the variance of each of its entries."""

    gradient: Tensor
    variance: Tensor


class GroupedEstimate(NamedTuple):
    """An estimate of the log-likelihood, with the means to measure the variance of its gradient.

    Attributes:
        total: The estimate, of the batch shape.
        groups: Returns `(NUM_GROUPS, *batch)`. The gradients of the groups add up to zero, and
            their squares to the variance of the gradient of `total`, up to Bessel's correction.
        is_pilot: Whether the groups come from a pilot run, and not from that of `total`.
    """

    total: Tensor
    groups: Callable[[], Tensor]
    is_pilot: bool = False

    def with_pilot(self, groups: Callable[[], Tensor]) -> "GroupedEstimate":
        """Return this estimate, with its variance measured on the groups of another run."""
        return GroupedEstimate(self.total, groups, is_pilot=True)

    def measure(self, differentiate: Differentiate) -> list[Measured]:
        """Return the gradient for each parameter, with its variance."""
        if self.is_pilot:
            shares, parts = differentiate(self.groups()), differentiate(self.total[None])
        else:  # The same passes give the gradient too.
            shares = parts = differentiate(self.total / NUM_GROUPS + self.groups())
        pairs = zip(parts, shares, strict=True)
        return [Measured(part.sum(0), NUM_GROUPS * share.var(0)) for part, share in pairs]


def path_groups(log_joint: Tensor, indices: Tensor) -> Tensor:
    """Return the `groups` of the smoothed gradient.

    Paths through the same particle share its error, which their spread does not show. If two paths
    coincide at a fraction c of the steps, the spread is 1 - c times the variance of a path's score,
    and the mean of M paths has c + (1 - c) / M times that variance.

    Args:
        log_joint: log p(x, y) of each path, `(M, *batch)`.
        indices: The particle index of each path at each step, `(T, M, *batch)`.
    """
    steps, size = indices.shape[:2]
    distinct = (indices[:, 1:] != indices[:, :-1]).count_nonzero((0, 1)).clamp(min=1)
    odds_of_coinciding = steps * (size - 1) / distinct - 1
    weights = gradient_only(log_joint).softmax(0)
    in_turn = torch.arange(size, device=weights.device) % NUM_GROUPS
    groups = _sum_by_group(weights, pad_right(in_turn, weights.dim()).expand(weights.shape))
    return groups * (1 + size * odds_of_coinciding).sqrt()


def family_groups(log_weights: Tensor, ancestors: Tensor) -> Tensor:
    """Return the `groups` of the pathwise gradient.

    At the end of a long series all particles have one ancestor, so their spread shows little. The
    error is therefore collected step by step. A particle's share at a step is the gradient of the
    weight of its children, less that of its own weight.

    Args:
        log_weights: The normalised log weights of every step, `(T, N, *batch)`.
        ancestors: The ancestor indices, of the same shape.
    """
    weights = log_weights.exp()
    generator = torch.Generator().manual_seed(0)  # The run's own stream is left alone.
    drawn = torch.randint(NUM_GROUPS, weights.shape[1:2], generator=generator, device="cpu")
    own = pad_right(drawn.to(weights.device), weights.dim() - 1).expand(weights.shape[1:])
    inherited = own.expand(weights.shape).gather(1, ancestors)
    inherited[0] = own
    children = _sum_by_group(weights.flatten(0, 1), inherited.flatten(0, 1))
    return children - _sum_by_group(weights.sum(0) - weights[-1], own)


def _sum_by_group(values: Tensor, groups: Tensor) -> Tensor:
    return values.new_zeros(NUM_GROUPS, *values.shape[1:]).scatter_add(0, groups, values)
