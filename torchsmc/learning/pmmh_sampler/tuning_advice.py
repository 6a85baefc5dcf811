"""Advice for PMMH chains that have not mixed, from the noise of the filter where they ended."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .parameter_roles import COUPLING, coupled_parameters
from .target import Target

_NUM_RUNS = 8
_MAX_VARIANCE = 3.0


def log_likelihood_variance(estimate: Callable[[Tensor], Tensor], points: Tensor) -> float:
    """Return the variance of the log-likelihood estimate, as a median over the points.

    `estimate` returns `(count, series)`. The variance is infinite if an estimate is not finite.
    """
    variances = torch.stack([estimate(points) for _ in range(_NUM_RUNS)]).var(0)
    return float(variances.nan_to_num(math.inf, math.inf).sum(-1).median())


def tuning_advice(target: Target, points: Tensor, prior_draws: Tensor) -> str:
    """Return sentences that say what to change, for chains that ended at `points`."""
    variance = log_likelihood_variance(lambda x: target.evaluate(x)[0], points)
    if variance <= _MAX_VARIANCE:
        advice = (
            f"The log-likelihood has a variance of only {variance:.2g}, so there are enough "
            "particles. Raise warmup_steps or run longer; if the chains sit in different places, "
            "give initial_params or narrower priors."
        )
    else:
        noise = f"has a variance of {variance:.3g}" if variance < math.inf else "is at times -inf"
        advice = (
            f"The log-likelihood {noise}, which is too noisy: use more particles than "
            f"{target.num_particles}, as diagnostics.choose_num_particles advises, or run longer."
        )
    if coupled := coupled_parameters(target, points, prior_draws):
        advice += (
            f" The entries of {' and '.join(coupled)} had to move all at once, since changing one "
            f"affects other series: {COUPLING}."
        )
    return advice
