"""`pmmh`: particle marginal Metropolis-Hastings, with all the chains in one batch."""

from collections.abc import Collection, Generator, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ...model.properties import Needs, Property, check_needs, declare, properties_of
from ...tensors.arrays import Array, Inputs, Observations
from ..distributed.ranks import Ranks
from ..final_checks import find_failure_at, reporting_model_errors, warn_of_failure
from ..mcmc.convergence import unmixed_parameters
from ..mcmc_loop import MCMCOptions, draw_chains, final_state, warn_of_poor_chains
from ..priors import Priors, beside_data
from ..problem import Build
from ..results import Chains
from ..resuming import make_problem, read_bookmark
from .blocked_mh import BlockedMoves
from .blocked_warmup import GlobalUpdate
from .chain_state import PMMHState
from .joint_mh import JointMoves
from .scheme import Scheme, record_scheme, warn_if_roles_fail
from .target import ProblemTarget
from .tuning_advice import tuning_advice

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

_NUM_PRIOR_DRAWS = 100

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
    local_params: Collection[str] | None = None,
    global_update: GlobalUpdate = "auto",
    qmc: bool | None = None,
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
        local_params: The parameters of which each series has its own entry, and updates it on its
            own likelihood. Each is verified. With `()`, all the parameters move jointly. By default
            the local ones are found by experiment.
        global_update: How the other parameters move beside local ones: given sampled `"paths"`, or
            on the `"average"` of several filters. `"auto"` chooses by the filter's noise.
        qmc: Whether the filters use randomised quasi-Monte Carlo. By default they do wherever they
            can. `True` warns if they cannot.
        inputs: As for `ParticleFilter.run`.
        seed: As for `ParticleFilter.run`.
        progress: As for `ParticleFilter.run`. After Ctrl-C, the draws so far are returned.
        resume: Earlier chains, for the same data, priors and model, to add `num_samples` draws to.
            They keep their moves, so `warmup_steps`, `initial_params`, `local_params` and
            `global_update` are not used.
        group: A `torch.distributed` group to spread the chains over. Every rank makes the same
            call, runs the filters of its own chains, and gets the draws of all the chains.

    Reference:
        Andrieu, Doucet and Holenstein (2010), Particle Markov chain Monte Carlo methods.
    """
    scheme = Scheme.of(local_params, global_update, qmc)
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
        settings=scheme._asdict(),
    )
    priors = beside_data(priors, build, y, inputs)
    ranks = Ranks(group)
    with ranks.sampling(priors, seed, options.stream_name):
        problem = make_problem(priors, build, y, inputs, resume, options.saved)
        check_needs(_NEEDS, properties_of(problem.signature))
        target = ProblemTarget(problem)
        chains = draw_chains(
            options,
            problem,
            ranks,
            warm_up=partial(_warm_up, scheme, target),
            from_dict=_state_from_dict,
            on_resume=partial(_on_resume, scheme, target, options),
            draws=lambda state: state.draws(target),
            record=lambda state: {"log_likelihood": state.log_likelihood},
        )
        failure = None
        advice = "Run longer."
        if not chains.interrupted:
            with ranks.until_interrupted():
                state = _state_from_dict(final_state(chains, ranks, problem.signature.device))
                failure = find_failure_at(problem, state.points)
                prior_draws = problem.space.draw(_NUM_PRIOR_DRAWS)
                warn_if_roles_fail(target, state, prior_draws)
                if unmixed_parameters(chains.samples):
                    advice = tuning_advice(target, state.points, prior_draws)
    warn_of_failure(failure, "where the chains ended")
    warn_of_poor_chains(chains, "PMMH", advice)
    return chains


def _warm_up(
    scheme: Scheme,
    target: ProblemTarget,
    num_chains: int,
    num_steps: int,
    initial_params: Mapping[str, Array] | None,
) -> Generator[Tensor, None, PMMHState]:
    """Find a start for each chain, and return the warm-up from there."""
    problem = target.problem
    _choose_estimator(scheme, target, num_chains)
    with reporting_model_errors(problem):
        points, estimates = problem.initial_points(num_chains, initial_params)
    prior_draws = problem.space.draw(_NUM_PRIOR_DRAWS)
    return scheme.warm_up(target, points, estimates, prior_draws, num_steps)


def _choose_estimator(scheme: Scheme, target: ProblemTarget, num_chains: int) -> None:
    """Decide whether the filters use quasi-Monte Carlo."""
    target.problem.allows_qmc = scheme.qmc is not False
    scheme.record_estimator(target, target.problem.estimator(num_chains))


def _state_from_dict(saved: dict[str, Any]) -> PMMHState:
    """Invert `PMMHState.to_dict`."""
    moves_class = JointMoves if saved["moves"]["kind"] == "joint" else BlockedMoves
    fields: dict[str, Any] = saved | {"moves": moves_class.from_dict(saved["moves"])}
    return PMMHState(**fields)


def _on_resume(
    scheme: Scheme, target: ProblemTarget, options: MCMCOptions, state: PMMHState
) -> PMMHState:
    """Record the chains' scheme, and estimate the likelihood afresh if the filter has a new size.

    A lucky estimate from a smaller filter would trap its chain.
    """
    assert options.saved is not None
    _choose_estimator(scheme, target, len(state.points))
    record_scheme(target, state, "the resumed fit had it", "the resumed fit had it")
    if options.saved["num_particles"] == target.num_particles:
        return state
    return state.reestimated(target)
