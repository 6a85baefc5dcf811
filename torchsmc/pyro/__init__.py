"""torchsmc inside Pyro: a drop-in filter, a distribution, and an MCMC kernel."""

from .hmm import ParticleHMM
from .pmmh import PMMH
from .smcfilter import SMCFilter
from .states import filter_states, forecast, sample_states

__all__ = ["PMMH", "ParticleHMM", "SMCFilter", "filter_states", "forecast", "sample_states"]
