"""The bootstrap filter."""

from ..core.config import filter_needs
from ..core.recipe import Recipe
from ..core.stage import propose_bootstrap
from ..model.properties import declare
from .base import ParticleFilter

declare(filter_needs("BootstrapFilter"))


class BootstrapFilter(ParticleFilter):
    """Moves particles by the transition and weights them by the likelihood.

    It needs no density of the transition. See `ParticleFilter` for the arguments.

    Reference:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation.
    """

    def recipe(self) -> Recipe:
        return Recipe(propose_bootstrap, handles_gaps=True)
