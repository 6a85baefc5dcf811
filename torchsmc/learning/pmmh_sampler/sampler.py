"""`pmmh`: particle marginal Metropolis-Hastings, with all the chains in one batch."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from ...model.properties import Needs, Property, check_needs, declare, properties_of
from ...tensors.arrays import Array, Inputs, Observations
from ..distributed.ranks import Ranks
from ..final_checks import find_failure_at, reporting_model_errors, warn_of_failure
from ..mcmc.convergence import MIXING_ADVICE, unmixed_parameters
from ..mcmc_loop import ChainProgress, MCMCOptions, draw_chains, final_points, warn_of_poor_chains
from ..priors import Priors
from ..problem import Build, Problem
from ..results import Chains
from ..resuming import make_problem, read_bookmark
from .blocked_mh import BlockedMoves
from .blocked_warmup import warm_up_blocked
from .chain_state import PMMHState
from .joint_mh import JointMoves, warm_up_joint
from .parameter_roles import ParameterRoles
from .tuning_advice import tuning_advice

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_NEEDS = declare(
    Needs("pmmh", (Property.UNBIASED,), instead="iterated_filtering takes a biased filter.")
)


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
    """Sample the parameters by particle marginal Metropolis-Hastings (PMMH).

    A filter's estimate takes the place of the likelihood. The chains are exact for any number of
    particles, and mix well when the variance of the log-likelihood estimate is about 1. Parameters
    that the model rejects, or under which the data are impossible, are never accepted.

    Args:
        priors: A continuous distribution for each parameter, or a function that makes one from a
            dict of the parameters before it. A prior with the batch shape of `y` gives each series
            a value of its own.
        build: A function from a dict of parameters, each `(count, *shape)`, to a filter whose
            resampler is unbiased. A batch holds one or more proposals for each chain.
        y: As for `ParticleFilter.run`.
        num_samples: The number of draws to keep from each chain.
        warmup_steps: The number of steps before those, in which the proposals are tuned.
        num_chains: The number of chains, which run as one batch: 4, or as many as `resume` has.
        initial_params: Where to start. By default each chain takes the best of ten prior draws.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`. After Ctrl-C, the draws so far are returned.
        resume: Earlier chains, for the same data, priors and model, to add `num_samples` draws to.
            They keep their proposals, so `warmup_steps` and `initial_params` are not used.
        group: A `torch.distributed` group to spread the chains over. Every rank makes the same
            call, runs the filters of its own chains, and gets the draws of all the chains.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    options = MCMCOptions(
        sampler="pmmh",
        num_samples=num_samples,
        warmup_steps=warmup_steps,
        num_chains=num_chains,
        initial_params=initial_params,
        seed=seed,
        progress=progress,
        resume=resume,
        saved=read_bookmark(resume, "pmmh"),
    )
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, options.stream_name):
        problem = make_problem(priors, build, y, inputs, resume, options.saved)
        check_needs(_NEEDS, properties_of(problem.signature))
        chains = draw_chains(
            options,
            problem,
            ranks,
            warm_up=_warm_up,
            from_dict=_state_from_dict,
            on_resume=partial(_reestimate_if_resized, problem, options),
            record=lambda state: {"log_likelihood": state.log_likelihood},
        )
        failure = None
        advice = MIXING_ADVICE
        if not chains.interrupted:
            with ranks.until_interrupted():
                points = final_points(chains, problem.signature.device)
                failure = find_failure_at(problem, points)
                if unmixed_parameters(chains.samples):
                    advice = tuning_advice(problem, points)
    warn_of_failure(failure, "where the chains ended")
    warn_of_poor_chains(chains, "PMMH", advice)
    return chains


def _warm_up(
    problem: Problem,
    num_chains: int,
    num_steps: int,
    initial_params: Mapping[str, Array] | None,
    bar: ChainProgress,
) -> PMMHState:
    """Start the chains, and tune blocked moves if there are local parameters, or joint moves."""
    with reporting_model_errors(problem):
        points, estimates = problem.initial_points(num_chains, initial_params)
    if roles := ParameterRoles.of(problem, points):
        state = warm_up_blocked(problem, roles, points, estimates, num_steps, bar)
        # The series may affect one another only near the posterior, so the roles are checked again.
        if ParameterRoles.of(problem, state.points) == roles:
            return state
    return warm_up_joint(problem, points, estimates, num_steps, bar)


def _state_from_dict(saved: dict[str, Any]) -> PMMHState:
    """Invert `PMMHState.to_dict`."""
    moves_class = JointMoves if saved["moves"]["kind"] == "joint" else BlockedMoves
    fields: dict[str, Any] = saved | {"moves": moves_class.from_dict(saved["moves"])}
    return PMMHState(**fields)


def _reestimate_if_resized(problem: Problem, options: MCMCOptions, state: PMMHState) -> PMMHState:
    """Estimate the likelihood afresh if the number of particles has changed.

    A lucky estimate from a smaller filter would trap its chain.
    """
    assert options.saved is not None
    if options.saved["num_particles"] == problem.example.num_particles:
        return state
    return state.reestimated(problem)
