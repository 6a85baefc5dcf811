"""Diagnostics: Monte Carlo errors, the number of particles, filter comparisons and backtests."""

from .backtesting import backtest, one_step_ahead, predictive_quantiles
from .comparison import Comparison, compare
from .errors import StandardErrors, choose_num_particles, standard_errors
from .scores import Backtest

__all__ = [
    "Backtest",
    "Comparison",
    "StandardErrors",
    "backtest",
    "choose_num_particles",
    "compare",
    "one_step_ahead",
    "predictive_quantiles",
    "standard_errors",
]
