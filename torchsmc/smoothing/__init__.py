"""The state given later observations too. `ParticleFilter.smooth` draws whole paths."""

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
