"""Bayesian learning of a model's parameters.

Each sampler takes `priors`, a dict of distributions, and `build`, a function from a dict of
parameters to a filter. `build` is handed a whole batch of parameters at once. If `y` holds a batch
of series, they share the parameters, unless a prior has that batch shape too.
"""

from .conditional import conditional_filter
from .gibbs import particle_gibbs
from .marginal import pmmh
from .posterior import Chains, SMC2Result
from .sequential import smc2

__all__ = ["Chains", "SMC2Result", "conditional_filter", "particle_gibbs", "pmmh", "smc2"]
