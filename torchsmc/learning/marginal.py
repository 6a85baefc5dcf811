"""Particle marginal Metropolis-Hastings, over many chains at once."""

from collections.abc import Mapping

import torch
from torch.distributions import Distribution

from ..tensors.arrays import Array, Inputs
from ..tensors.checks import count
from ..tensors.progress import progress_bar
from .mixing import MORE_PARTICLES, check_mixing
from .posterior import Chains
from .problem import Build, Problem, sampling
from .space import require_unbiased
from .verdict import blaming_the_model, tell, trouble_at
from .walk import RandomWalk, accepts


def pmmh(
    priors: Mapping[str, Distribution],
    build: Build,
    y: Array,
    *,
    num_samples: int = 1000,
    warmup_steps: int = 500,
    num_chains: int = 4,
    initial_params: Mapping[str, Array] | None = None,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> Chains:
    """Sample the parameters by a random walk, with a filter's estimate as their likelihood.

    It is exact for any number of particles, and mixes well when the variance of the log-likelihood
    is about 1. Invalid or impossible parameters are rejected.

    Args:
        priors: A continuous distribution for each parameter.
        build: From a dict of parameters, each `(num_chains, *shape)`, to a filter whose resampler
            is unbiased.
        y: As for `ParticleFilter.run`.
        num_samples: Draws to keep from each chain.
        warmup_steps: Steps before those, in which the proposal is learnt.
        num_chains: How many chains run side by side, as one batch.
        initial_params: Where to start. By default each chain takes the best of ten prior draws.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    steps = count("warmup_steps", warmup_steps, least=0) + count("num_samples", num_samples)
    with sampling(priors, seed, "pmmh"):
        problem = Problem(priors, build, y, inputs)
        require_unbiased(problem.example, "PMMH")
        space, kept = problem.space, []
        walk = RandomWalk(space.draw(100), warmup_steps)
        with blaming_the_model(problem):
            points, likelihood = problem.starts(count("num_chains", num_chains), initial_params)
        prior = space.log_prior(points)
        with progress_bar(steps, progress, "PMMH") as bar:
            for _ in range(steps):
                proposal = walk.propose(points)
                estimate, new_prior = problem.log_likelihood(proposal), space.log_prior(proposal)
                accepted = accepts(estimate - likelihood + (new_prior - prior))
                prior = new_prior.where(accepted, prior)
                points = proposal.where(accepted[:, None], points)
                likelihood = estimate.where(accepted, likelihood)
                walk.observe(points, accepted)
                kept.append((points, likelihood))
                bar.update()
        trouble = trouble_at(problem, points)
    tell(trouble, "where the chains ended")
    points, likelihood = (torch.stack(part, 1) for part in zip(*kept[warmup_steps:], strict=True))
    check_mixing(samples := space.parameters(points), "PMMH", MORE_PARTICLES)
    return Chains(
        samples=samples,
        acceptance_rate=walk.acceptance_rate,
        log_likelihood=likelihood,
        columns=problem.data.columns,
    )
