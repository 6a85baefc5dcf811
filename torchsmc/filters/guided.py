"""The guided filter."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core.bound import BoundModel, Law
from .._core.series import Observation, Step
from .._core.tree import State
from ..model import StateSpaceModel, defines, require
from .base import ParticleFilter
from .move import propose_blind


class GuidedFilter(ParticleFilter):
    """Moves particles by the model's `proposal` q, which sees y, and weights them by f g / q.

    Here f is the transition and g the likelihood. With `optimal_proposal` as q it is optimal SIR.
    Where part of y is missing, the particles move by the transition. See `ParticleFilter` for the
    arguments.

    Reference:
        Doucet, Godsill and Andrieu (2000), On sequential Monte Carlo sampling methods for
        Bayesian filtering.
    """

    def _extra_methods(self) -> tuple[str, ...]:
        if not defines(self.model, "optimal_proposal"):
            require(self.model, type(self).__name__, "proposal")
        return proposals_of(self.model)

    def _propose(
        self, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
    ) -> tuple[State, Tensor]:
        return propose_guided(self._methods, model, x, y, step, shape)


def proposals_of(model: StateSpaceModel) -> tuple[str, ...]:
    """Which of `initial_proposal` and `proposal` a model offers."""
    first = ("initial_proposal",) if defines(model, "initial_proposal") else ()
    later = defines(model, "proposal") or defines(model, "optimal_proposal")
    return (*first, "proposal") if later else first


def propose_guided(
    methods: tuple[str, ...],
    model: BoundModel,
    x: State,
    y: Observation,
    step: Step,
    shape: torch.Size,
    pin: Callable[[State], State] | None = None,
) -> tuple[State, Tensor]:
    """Move by the proposal for this step if it is among `methods`, else blind.

    `pin` may replace some of the draws before they are weighted.
    """
    if x is None and "initial_proposal" in methods:
        proposal = Law(
            model,
            "initial_proposal",
            model.model.initial_proposal(y.value, model.timed(step)),
            step,
        )
    elif x is not None and "proposal" in methods:
        proposal = model.law("proposal", x, y.value, step)
    else:
        return propose_blind(model, x, y, step, shape, pin)
    new = proposal.draw(shape) if pin is None else pin(proposal.draw(shape))
    log_target = model.prior(x, step).log_density(new) + model.log_likelihood(new, y, step)
    return new, proposal.scored(log_target - proposal.log_density(new), new)
