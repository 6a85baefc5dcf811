"""Models that are linear and Gaussian once one part of the state is known."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch.distributions import Distribution

from ..data.series import Step
from ..distributions.sampling import draw
from ..distributions.score_function import draw_with_score
from ..model.base import StateSpaceModel
from ..tensors.pytree import UserState, tree_map
from ..tensors.shapes import broadcast_shapes
from .gaussian import Coefficients, as_linear


class ConditionallyLinearGaussian(StateSpaceModel, ABC):
    """A linear Gaussian vector z whose coefficients depend on any Markov chain u, the outer part.

        z_t = F(u_t) z_{t-1} + c(u_t) + N(0, Q(u_t)),    y_t = H(u_t) z_t + b(u_t) + N(0, R(u_t))

    Write the five abstract methods. The state is `{"outer": u, "linear": z}`, and y is a vector.
    `RaoBlackwellizedFilter` integrates z out; `BootstrapFilter` takes the model too.
    """

    @abstractmethod
    def outer_initial(self) -> Any:
        """Return p(u_0)."""

    @abstractmethod
    def outer_transition(self, u: UserState, step: Step) -> Any:
        """Return p(u_t | u_{t-1} = u)."""

    @abstractmethod
    def linear_initial(self) -> Distribution:
        """Return p(z_0), a `MultivariateNormal`."""

    @abstractmethod
    def dynamics(self, u: UserState, step: Step) -> Coefficients:
        """Return (F, Q) or (F, Q, c) given u_t = u. Matrices are `(..., d, d)`, or numbers."""

    @abstractmethod
    def observation(self, u: UserState, step: Step) -> Coefficients:
        """Return (H, R) or (H, R, b) given u_t = u. H is `(..., p, d)` and R is `(..., p, p)`."""

    def initial(self) -> dict[str, object]:
        return {"outer": self.outer_initial(), "linear": self.linear_initial()}

    def transition(self, x: UserState, step: Step) -> dict[str, object]:
        shape = x["linear"].shape[:-1]
        outer = tree_map(
            lambda part: _draw_with_gradient(part, broadcast_shapes(part.batch_shape, shape)),
            self.outer_transition(x["outer"], step),
        )
        transition_map = as_linear(self.dynamics(outer, step), x["linear"], scalar=False)
        return {"outer": outer, "linear": transition_map.at(x["linear"]).state_distribution()}

    def likelihood(self, x: UserState, step: Step) -> Distribution:
        observation_map = as_linear(self.observation(x["outer"], step), x["linear"], scalar=False)
        return observation_map.at(x["linear"]).distribution()


def _draw_with_gradient(distribution: Distribution, shape: torch.Size) -> torch.Tensor:
    """Draw with a pathwise gradient if possible, and otherwise with a score-function term."""
    if distribution.has_rsample:
        return draw(distribution, shape)
    return draw_with_score(distribution, lambda: draw(distribution, shape))
