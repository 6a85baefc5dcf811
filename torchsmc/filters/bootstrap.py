"""The bootstrap filter."""

from .base import ParticleFilter
from .move import propose_blind


class BootstrapFilter(ParticleFilter):
    """Moves particles by the transition and weights them by the likelihood.

    It needs no density of the transition. See `ParticleFilter` for the arguments.

    Reference:
        Gordon, Salmond and Smith (1993), Novel approach to nonlinear/non-Gaussian Bayesian state
        estimation.
    """

    _handles_gaps = True
    _propose = staticmethod(propose_blind)  # type: ignore[assignment]
