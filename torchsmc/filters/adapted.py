"""The fully adapted auxiliary filter."""

import torch
from torch import Tensor

from .._core.bound import BoundModel
from .._core.layout import Layout
from .._core.series import Observation, Step
from .._core.tree import State
from ..errors import ModelError
from ..model import defines, require
from .base import ParticleFilter
from .guided import propose_guided
from .move import Scene


class FullyAdaptedFilter(ParticleFilter):
    """FA-APF: weights ancestors by `predictive`, resamples, then draws from `optimal_proposal`.

    Its particles are distinct and equally weighted. Independent resampling has this very law when
    the proposal is optimal, so here it is done as multinomial resampling, in O(N). See
    `ParticleFilter` for the arguments.

    Reference:
        Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
    """

    _looks_ahead = True
    _adapted = True

    def _extra_methods(self) -> tuple[str, ...]:
        needed = ("predictive", "optimal_proposal")
        require(self.model, type(self).__name__, *needed)
        return ("initial_proposal", *needed) if defines(self.model, "initial_proposal") else needed

    def _accept(self, layout: Layout) -> None:
        super()._accept(layout)
        for method in sorted(layout.random & {"predictive", "optimal_proposal"}):
            raise ModelError(
                f"FullyAdaptedFilter needs {method} to be exact, but it draws random numbers of "
                "its own, directly or through transition. Make that draw a part of the state."
            )

    def _lookahead(self, model: BoundModel, scene: Scene, log_weights: Tensor) -> Tensor:
        return model.law("predictive", scene.particles, scene.step).log_density(scene.y.value)

    def _propose(
        self, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
    ) -> tuple[State, Tensor]:
        if x is None:
            return propose_guided(self._methods, model, x, y, step, shape)
        proposal = model.law("optimal_proposal", x, y.value, step)
        new = proposal.draw(shape)
        return new, proposal.scored(torch.zeros(()), new)
