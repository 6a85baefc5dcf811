"""The guided filter."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from ..engine.recipe import Recipe
from ..engine.stage import Stage
from ..model import StateSpaceModel, defines, require
from ..tensors.tree import State
from .base import ParticleFilter


class GuidedFilter(ParticleFilter):
    """Moves particles by the model's `proposal` q, which sees y, and weights them by f g / q.

    Here f is the transition and g the likelihood. With `optimal_proposal` as q it is optimal SIR.
    Where part of y is missing, the particles move by the transition. See `ParticleFilter` for the
    arguments.

    Reference:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for
        Bayesian filtering.
    """

    def __init__(self, model: StateSpaceModel, num_particles: int, **options: Any) -> None:
        super().__init__(model, num_particles, **options)
        if not defines(model, "optimal_proposal"):
            require(model, type(self).__name__, "proposal")

    def recipe(self) -> Recipe:
        methods = proposals_of(self.model)
        return Recipe(partial(propose_guided, methods), methods=methods)


def proposals_of(model: StateSpaceModel) -> tuple[str, ...]:
    """Which of `initial_proposal` and `proposal` a model offers."""
    first = ("initial_proposal",) if defines(model, "initial_proposal") else ()
    later = defines(model, "proposal") or defines(model, "optimal_proposal")
    return (*first, "proposal") if later else first


def propose_guided(
    methods: tuple[str, ...], stage: Stage, pin: Callable[[State], State] = lambda x: x
) -> tuple[State, Tensor]:
    """Move by the proposal for this step if it is among `methods` and y is whole, else blind.

    `pin` may replace some of the draws before they are weighted.
    """
    method = "initial_proposal" if stage.is_first else "proposal"
    if method not in methods or stage.seen is not None:
        new = pin(stage.draw(stage.prior()))
        return new, stage.log_likelihood(new)
    proposal = stage.law(method)
    new = pin(stage.draw(proposal))
    log_target = stage.log_density(stage.prior(), new) + stage.log_likelihood(new)
    return new, log_target - stage.log_density(proposal, new)
