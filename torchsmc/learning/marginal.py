"""Particle marginal Metropolis-Hastings, over many chains at once."""

from collections.abc import Mapping
from itertools import islice

import torch
from torch.distributions import Distribution

from ..tensors.arrays import Array, Inputs
from ..tensors.checks import count
from ..tensors.progress import Bar, progress_bar
from .joint import Joint
from .mixing import MORE_PARTICLES, check_mixing
from .posterior import Chains
from .problem import Build, Problem, sampling
from .space import require_unbiased
from .verdict import blaming_the_model, tell, trouble_at
from .walkers import Walkers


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
    """Sample the parameters by Metropolis-Hastings, with a filter's estimate as the likelihood.

    It is exact for any number of particles, and mixes well when the variance of the log-likelihood
    is about 1. Invalid or impossible parameters are rejected.

    Args:
        priors: A continuous distribution for each parameter.
        build: From a dict of parameters, each `(count, *shape)`, to a filter whose resampler is
            unbiased. A batch holds one or more proposals for each chain.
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
    steps = count("warmup_steps", warmup_steps, least=0)
    draws = count("num_samples", num_samples)
    chains = count("num_chains", num_chains)
    with sampling(priors, seed, "pmmh"):
        problem = Problem(priors, build, y, inputs)
        require_unbiased(problem.example, "PMMH")
        kept = []
        with progress_bar(steps + draws, progress, "PMMH") as bar:
            walkers = warm_up(problem, chains, steps, initial_params, bar)
            for after in islice(walkers.draws(problem), draws):
                kept.append((after.points, after.log_likelihood))
                walkers = after
                bar.update()
        trouble = trouble_at(problem, walkers.points)
    tell(trouble, "where the chains ended")
    points, likelihood = (torch.stack(part, 1) for part in zip(*kept, strict=True))
    check_mixing(samples := problem.space.parameters(points), "PMMH", MORE_PARTICLES)
    return Chains(
        samples=samples,
        acceptance_rate=walkers.acceptance_rate,
        log_likelihood=likelihood,
        columns=problem.data.columns,
    )


def warm_up(
    problem: Problem, chains: int, steps: int, start: Mapping[str, Array] | None, bar: Bar
) -> Walkers:
    """Chains that are ready to draw, after that many steps in which they tune their moves."""
    with blaming_the_model(problem):
        points, estimates = problem.starts(chains, start)
    return Joint.warm_up(problem, points, estimates, steps, bar)
