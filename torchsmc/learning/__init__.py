"""Learning a model's parameters, by maximum likelihood or by sampling their posterior.

Each method takes `priors`, a dict of distributions, and `build`, a function from a dict of
parameters to a filter. `build` is handed a whole batch of parameters at once. If `y` holds a batch
of series, they share the parameters, unless a prior has that batch shape too.
"""

from .conditional import conditional_filter
from .gibbs import particle_gibbs
from .information import standard_errors
from .iterated import Fit, iterated_filtering
from .marginal import pmmh
from .posterior import Chains, SMC2Result
from .predictive import forecast, smooth
from .profiles import Profile, profile
from .sequential import smc2

__all__ = [
    "Chains",
    "Fit",
    "Profile",
    "SMC2Result",
    "conditional_filter",
    "forecast",
    "iterated_filtering",
    "particle_gibbs",
    "pmmh",
    "profile",
    "smc2",
    "smooth",
    "standard_errors",
]
