"""A posterior on a grid, for the samplers to match."""

import torch
from torch.distributions import LogNormal, Uniform

from tests.exact import NAN, Level

Y = torch.tensor([1.5, 2.0, NAN, 2.4, 2.0, 1.6])
PRIORS = {"pull": Uniform(-1.0, 1.0), "sensor": LogNormal(0.0, 0.5)}


def posterior(y=Y):
    """The log evidence, and the first two moments of each parameter."""
    levels = (torch.arange(150.0) + 0.5) / 150
    points = dict(
        zip(PRIORS, torch.cartesian_prod(*(p.icdf(levels) for p in PRIORS.values())).T, strict=True)
    )
    totals = Level(**points).kalman_filter(y).log_likelihood
    weights = totals.softmax(0).float()
    moments = {name: torch.stack([weights @ x, weights @ x**2]) for name, x in points.items()}
    return totals.exp().mean().log(), moments


def moments_by_chain(draws):
    return torch.stack([draws.mean(1), draws.square().mean(1)], -1)
