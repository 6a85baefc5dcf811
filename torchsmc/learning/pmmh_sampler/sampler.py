"""Particle marginal Metropolis-Hastings, over many chains at once."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from torch import Tensor

from ...tensors.arrays import Array, Inputs, Observations
from ...tensors.progress import ProgressBar
from ..distributed.ranks import Ranks
from ..final_checks import blaming_the_model, tell, trouble_at
from ..mcmc.chain_state import Walkers
from ..mcmc.convergence import MORE_PARTICLES, unmixed
from ..mcmc.loop import Request, draw_chains, remark
from ..parameter_space import require_unbiased
from ..priors import Priors
from ..problem import Build, Problem
from ..results import Chains
from ..resuming import problem_after
from .blocked_warmup import warm_up_panel
from .joint_mh import Joint
from .parameter_roles import Split
from .tuning_advice import advice

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup


def pmmh(
    priors: Priors,
    build: Build,
    y: Observations,
    *,
    num_samples: int = 1000,
    warmup_steps: int = 500,
    num_chains: int | None = None,
    initial_params: Mapping[str, Array] | None = None,
    inputs: Inputs = None,
    seed: int | None = None,
    progress: bool | None = None,
    resume: Chains | None = None,
    group: "ProcessGroup | None" = None,
) -> Chains:
    """Sample the parameters by Metropolis-Hastings, with a filter's estimate as the likelihood.

    It is exact for any number of particles, and mixes well when the variance of the log-likelihood
    is about 1. Invalid or impossible parameters are rejected.

    Args:
        priors: A continuous distribution for each parameter, or a function that makes one from a
            dict of the parameters before it. A prior with the batch shape of `y` gives each series
            a value of its own.
        build: From a dict of parameters, each `(count, *shape)`, to a filter whose resampler is
            unbiased. A batch holds one or more proposals for each chain.
        y: As for `ParticleFilter.run`.
        num_samples: Draws to keep from each chain.
        warmup_steps: Steps before those, in which the proposal is learnt.
        num_chains: How many chains run side by side, as one batch: 4, or as many as `resume` has.
        initial_params: Where to start. By default each chain takes the best of ten prior draws.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`. After Ctrl-C, the draws so far are returned.
        resume: Earlier chains, for the same data and priors, to append `num_samples` draws to.
            They keep their proposal, so `warmup_steps` and `initial_params` are not used.
        group: A `torch.distributed` group to spread the chains over. Every rank makes the same
            call, holds the particles of its share, and gets all the chains.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    request = Request(
        sampler="pmmh",
        num_samples=num_samples,
        warmup_steps=warmup_steps,
        num_chains=num_chains,
        initial_params=initial_params,
        seed=seed,
        progress=progress,
        resume=resume,
    )
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, request.purpose):
        problem = problem_after(resume, priors, build, y, inputs)
        require_unbiased(problem.example, "PMMH")
        refit = partial(_refitted, problem, resume)
        chains = draw_chains(request, problem, ranks, warm_up, _kept, refit)
        trouble = None
        way_out = MORE_PARTICLES
        if chains.bookmark is not None and not chains.interrupted:
            with ranks.until_interrupted():
                trouble = trouble_at(problem, chains.bookmark.points)
                if unmixed(chains.samples):
                    way_out = advice(problem, chains.bookmark.points)
    tell(trouble, "where the chains ended")
    remark(chains, "PMMH", way_out)
    return chains


def _kept(walkers: Walkers) -> dict[str, Tensor]:
    return {"log_likelihood": walkers.log_likelihood}


def _refitted(problem: Problem, earlier: Chains | None, walkers: Walkers) -> Walkers:
    """Estimate anew if the filter's size has changed. Lucky estimates would hold the chains."""
    assert earlier is not None and earlier.bookmark is not None
    if earlier.bookmark.num_particles == problem.example.num_particles:
        return walkers
    new = problem.estimates(walkers.points)
    return replace(walkers, estimates=new.where(new.isfinite(), walkers.estimates))


def warm_up(
    problem: Problem, chains: int, steps: int, start: Mapping[str, Array] | None, bar: ProgressBar
) -> Walkers:
    """Chains that are ready to draw, after that many steps in which they tune their moves."""
    with blaming_the_model(problem):
        points, estimates = problem.starts(chains, start)
    if split := Split.of(problem, points):
        walkers = warm_up_panel(problem, split, points, estimates, steps, bar)
        if Split.of(problem, walkers.points) == split:  # Series may meet only near the posterior.
            return walkers
    return Joint.warm_up(problem, points, estimates, steps, bar)
