"""Particle smoothers, which estimate the state given later observations too.

To draw whole paths, use `ParticleFilter.smooth`.
"""

from .marginals import SmoothedMarginals, smooth_marginals
from .online import AdditiveSmoother, FixedLagSmoother, SmootherState
from .paths import SmoothingResult

__all__ = [
    "AdditiveSmoother",
    "FixedLagSmoother",
    "SmoothedMarginals",
    "SmootherState",
    "SmoothingResult",
    "smooth_marginals",
]
