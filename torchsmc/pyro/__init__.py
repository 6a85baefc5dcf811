"""torchsmc inside Pyro: filters for a program's states, a distribution, and an MCMC kernel."""

from .hmm import ParticleHMM
from .markov.marginal import marginalize
from .pmmh import PMMH
from .smcfilter import SMCFilter
from .states import filter_states, forecast, sample_states

__all__ = [
    "PMMH",
    "ParticleHMM",
    "SMCFilter",
    "filter_states",
    "forecast",
    "marginalize",
    "sample_states",
]
