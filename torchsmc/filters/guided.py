"""The guided particle filter, whose proposal sees the observation."""

from collections.abc import Callable
from functools import partial
from typing import Unpack

from torch import Tensor

from ..core.config import filter_needs
from ..core.recipe import Recipe
from ..core.stage import Stage, has_nothing_to_guide, watch_point_masses
from ..model.base import StateSpaceModel, defines, lacking_method
from ..model.properties import Property, check_findings, declare
from ..model.site_proposal import GuideDistribution
from ..tensors.pytree import State
from .base import ParticleFilter
from .laplace_proposal import propose_automatic, require_autograd
from .options import Options

_NEEDS = declare(filter_needs("GuidedFilter", Property.PROPOSAL, proposes=True))


class GuidedFilter(ParticleFilter):
    """Moves particles by the model's `proposal` q, which sees y, and weights them by f g / q.

    Here f is the transition and g the likelihood. With `optimal_proposal` as q, this is optimal
    SIR. Where part of y is missing, the particles move by the transition.

    Args:
        model: The model.
        num_particles: N.
        proposal: `"auto"` derives q from `transition` and `likelihood`, by a Gaussian (Laplace)
            approximation for each particle. It uses the observed part of y, and is exact for a
            linear Gaussian model. If the transition is a simulator, it guides the simulator's
            normal draws. Anything discrete, von Mises or drawn in another way comes from the
            transition; if that is the whole state, a warning says so.
        **options: As for `ParticleFilter`.

    Reference:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for Bayesian
        filtering.
    """

    proposal: str | None = None

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        proposal: str | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.proposal = check_proposal(proposal)
        if proposal is None:
            check_findings(_NEEDS, {Property.PROPOSAL: why_no_proposal(model)})

    def recipe(self) -> Recipe:
        if self.proposal == "auto":
            require_autograd()
            return Recipe(partial(propose_automatic, self), handles_gaps=True)
        methods = proposal_methods(self.model)
        return Recipe(partial(propose_guided, methods), methods=methods)


def check_proposal(proposal: str | None) -> str | None:
    """Return the `proposal` argument, or raise unless it is `"auto"` or None."""
    if proposal is not None and not (isinstance(proposal, str) and proposal == "auto"):
        raise ValueError(
            f"proposal must be 'auto' or None, got {proposal!r}; a proposal of your own is a "
            "method of the model"
        )
    return proposal


def why_no_proposal(model: StateSpaceModel) -> str | None:
    """Return how to give the model a proposal, or None if it has one."""
    if "proposal" in proposal_methods(model):
        return None
    return f"{lacking_method(model, 'proposal')}, or pass proposal='auto'"


def proposal_methods(model: StateSpaceModel) -> tuple[str, ...]:
    """Return the names, among `initial_proposal` and `proposal`, that the model provides."""
    first = ("initial_proposal",) if defines(model, "initial_proposal") else ()
    later = defines(model, "proposal") or defines(model, "optimal_proposal")
    return (*first, "proposal") if later else first


def propose_guided(
    methods: tuple[str, ...], stage: Stage, pin: Callable[[State], State] | None = None
) -> tuple[State, Tensor]:
    """Draw from this step's proposal q, and weight by f g / q.

    If the proposal is not among `methods`, or part of y is missing, draw from the prior instead.
    `pin` may replace some of the draws before they are weighted.
    """
    method = "initial_proposal" if stage.is_first else "proposal"
    from_prior = method not in methods or stage.seen is not None or has_nothing_to_guide(stage)
    proposal = stage.prior() if from_prior else stage.law(method)
    new = stage.draw(proposal)
    new = new if pin is None else stage.pin(new, pin)
    if from_prior:
        return new, stage.log_likelihood(new)
    if isinstance(proposal, GuideDistribution):
        with stage.sparing(method):
            log_ratio = proposal.log_ratio(new)
        return new, log_ratio + stage.log_likelihood(new)
    prior = stage.prior()
    log_target = stage.log_density(prior, new) + stage.log_likelihood(new)
    watch_point_masses(stage, proposal, prior, new)
    return new, log_target - stage.log_density(proposal, new)
