"""The bootstrap filter."""

from ..core.recipe import Recipe
from ..core.stage import propose_bootstrap
from .base import ParticleFilter


class BootstrapFilter(ParticleFilter):
    """Moves particles by the transition and weights them by the likelihood.

    It needs no density of the transition. See `ParticleFilter` for the arguments.

    Reference:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation.
    """

    def recipe(self) -> Recipe:
        return Recipe(propose_bootstrap, handles_gaps=True)
