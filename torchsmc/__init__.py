"""Particle filtering for PyTorch and Pyro."""

import importlib
from typing import TYPE_CHECKING, Any

from . import diagnostics, learning, models, plot, resampling, smoothing
from .core.recipe import Recipe
from .core.stage import Stage
from .data.series import Step
from .data.time_series import TimeSeries
from .errors import CompileWarning, DegeneracyWarning, ModelError
from .filters.abc import ABCFilter
from .filters.auxiliary import AuxiliaryFilter
from .filters.base import ParticleFilter
from .filters.block import BlockFilter
from .filters.bootstrap import BootstrapFilter
from .filters.ensemble_kalman import EnsembleKalmanFilter
from .filters.fully_adapted import FullyAdaptedFilter
from .filters.guided import GuidedFilter
from .filters.islands import IslandFilter
from .filters.nested import NestedFilter
from .filters.prepared import PreparedFilter, prepare
from .filters.rao_blackwellized import RaoBlackwellizedFilter
from .filters.regularized import RegularizedFilter
from .filters.rejection import RejectionFilter
from .model.base import StateSpaceModel
from .resampling import IndependentResampler, Resampler
from .results.forecast import Forecast
from .results.result import FilterResult
from .results.sample import WeightedSample
from .results.state import FilterState
from .static import importance_resample

if TYPE_CHECKING:
    from . import pyro as pyro

__version__ = "0.3.0"

__all__ = [
    "ABCFilter",
    "AuxiliaryFilter",
    "BlockFilter",
    "BootstrapFilter",
    "CompileWarning",
    "DegeneracyWarning",
    "EnsembleKalmanFilter",
    "FilterResult",
    "FilterState",
    "Forecast",
    "FullyAdaptedFilter",
    "GuidedFilter",
    "IndependentResampler",
    "IslandFilter",
    "ModelError",
    "NestedFilter",
    "ParticleFilter",
    "PreparedFilter",
    "RaoBlackwellizedFilter",
    "Recipe",
    "RegularizedFilter",
    "RejectionFilter",
    "Resampler",
    "Stage",
    "StateSpaceModel",
    "Step",
    "TimeSeries",
    "WeightedSample",
    "diagnostics",
    "importance_resample",
    "learning",
    "models",
    "plot",
    "prepare",
    "resampling",
    "smoothing",
]


def __getattr__(name: str) -> Any:
    """`torchsmc.pyro` is loaded on first use, since importing Pyro changes global settings."""
    if name in ("pyro", "sample"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
