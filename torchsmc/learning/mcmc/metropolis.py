"""The Metropolis-Hastings loop of every sampler."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.particles import tree_where
from ...tensors.pytree import UserState


class Scored(NamedTuple):
    """Positions of some chains, with the target's density there.

    Attributes:
        points: The positions.
        log_density: `(chains,)`, or `(chains, blocks)` if each block is accepted separately. The
            other fields have these dimensions first. It may be the log of an unbiased estimate:
            the chain is then exact, because the current position is never scored again.
        kept: Whatever else stays with a position, such as the filter that gave its estimate.
    """

    points: Tensor
    log_density: Tensor
    kept: UserState = None


def metropolis_hastings(
    current: Scored,
    propose: Callable[[Tensor, int], tuple[Tensor, Tensor | float]],
    score: Callable[[Tensor], Scored],
    iterations: Iterable[int],
    observe: Callable[[Tensor, Tensor, int], None] | None = None,
) -> tuple[Scored, Tensor]:
    """Take a step for each of `iterations`. A proposal whose ratio is NaN is rejected.

    Args:
        current: Where the chains start.
        propose: Takes the points and the iteration. Returns proposals, and their log Hastings
            corrections.
        score: Evaluates the target at proposals.
        iterations: The numbers of the steps.
        observe: Is given the points after each step, which of them moved, and the iteration.

    Returns:
        Where the chains end, and the number of proposals that each chain or block accepted.
    """
    num_accepted = torch.zeros_like(current.log_density, dtype=torch.int64)
    for iteration in iterations:
        points, log_correction = propose(current.points, iteration)
        proposed = score(points)
        log_ratio = proposed.log_density - current.log_density + log_correction
        accepted = torch.rand_like(log_ratio).log() < log_ratio
        fields = zip(proposed, current, strict=True)
        current = Scored._make(tree_where(accepted, new, old) for new, old in fields)
        num_accepted = num_accepted + accepted
        if observe is not None:
            observe(current.points, accepted, iteration)
    return current, num_accepted
