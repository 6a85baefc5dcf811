"""Diagnostics: Monte Carlo errors, the number of particles, filter comparisons and model fit."""

from .calibration import predictive_quantiles
from .comparison import Comparison, compare
from .errors import StandardErrors, choose_num_particles, standard_errors

__all__ = [
    "Comparison",
    "StandardErrors",
    "choose_num_particles",
    "compare",
    "predictive_quantiles",
    "standard_errors",
]
