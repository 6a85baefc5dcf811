"""What to change when chains of PMMH have not mixed, from a look at where they ended."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..problem import Problem
from .parameter_roles import Split

_FILTERS = 8
_MOST_NOISE = 3.0


def noise_at(estimates: Callable[[Tensor], Tensor], points: Tensor) -> float:
    """The variance of the log-likelihood at a typical one of the points. It may be infinite."""
    variances = torch.stack([estimates(points) for _ in range(_FILTERS)]).var(0)
    return float(variances.nan_to_num(math.inf, math.inf).sum(-1).median())


def advice(problem: Problem, points: Tensor) -> str:
    """Some sentences, for chains that ended at `points`."""
    noise = noise_at(problem.estimates, points)
    size = problem.example.num_particles
    if noise <= _MOST_NOISE:
        words = (
            f"The log-likelihood has a variance of only {noise:.2g}, so there are particles "
            "enough. Raise warmup_steps or run longer; if the chains sit in different places, "
            "give initial_params or narrower priors."
        )
    else:
        found = f"has a variance of {noise:.3g}" if noise < math.inf else "is at times -inf"
        words = (
            f"The log-likelihood {found}, which is too noisy: use more particles than {size}, as "
            "diagnostics.choose_num_particles advises, or run longer."
        )
    if entangled := Split.entangled(problem, points):
        words += (
            f" The entries of {' and '.join(entangled)} had to move all at once, since a change to "
            "one reaches other series: build mixes them, or refuses some that the prior allows."
        )
    return words
