"""Learning a model's parameters, by maximum likelihood or by sampling their posterior.

Each method takes `priors`, a dict of distributions, and `build`, a function from a dict of
parameters to a filter. `build` is called with a whole batch of parameters at once. If `y` holds a
batch of series, they share each parameter, unless its prior has that batch shape too.
"""

from .backtesting import backtest
from .gibbs_sampler.conditional_smc import conditional_filter
from .gibbs_sampler.sampler import particle_gibbs
from .if2.profile import Profile, profile
from .if2.search import Fit, iterated_filtering
from .observed_information import standard_errors
from .pmmh_sampler.sampler import pmmh
from .predictive import forecast, posterior_predictive, smooth
from .results import Chains, SMC2Result
from .smc2_sampler.sampler import smc2

__all__ = [
    "Chains",
    "Fit",
    "Profile",
    "SMC2Result",
    "backtest",
    "conditional_filter",
    "forecast",
    "iterated_filtering",
    "particle_gibbs",
    "pmmh",
    "posterior_predictive",
    "profile",
    "smc2",
    "smooth",
    "standard_errors",
]
