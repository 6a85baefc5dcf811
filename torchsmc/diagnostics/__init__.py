"""Can I trust this run? Monte Carlo errors, how many particles to use, and which filter."""

from .comparison import Comparison, compare
from .errors import StandardErrors, choose_num_particles, standard_errors

__all__ = ["Comparison", "StandardErrors", "choose_num_particles", "compare", "standard_errors"]
