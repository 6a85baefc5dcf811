"""Particle filtering for PyTorch and Pyro."""

import importlib
from typing import TYPE_CHECKING, Any

from . import diagnostics, learning, models, plot, resampling, smoothing
from ._core.series import Step
from .errors import CompileWarning, DegeneracyWarning, ModelError
from .filters.adapted import FullyAdaptedFilter
from .filters.approximate import ABCFilter
from .filters.auxiliary import AuxiliaryFilter
from .filters.base import ParticleFilter
from .filters.bootstrap import BootstrapFilter
from .filters.forecast import Forecast
from .filters.guided import GuidedFilter
from .filters.islands import IslandFilter
from .filters.marginalised import RaoBlackwellizedFilter
from .filters.nested import NestedFilter
from .filters.rejection import RejectionFilter
from .filters.result import FilterResult
from .filters.state import FilterState
from .model import StateSpaceModel
from .resampling import IndependentResampler, Resampler
from .sample import WeightedSample
from .static import importance_resample

if TYPE_CHECKING:
    from . import pyro as pyro

__version__ = "0.1.0"

__all__ = [
    "ABCFilter",
    "AuxiliaryFilter",
    "BootstrapFilter",
    "CompileWarning",
    "DegeneracyWarning",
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
    "RaoBlackwellizedFilter",
    "RejectionFilter",
    "Resampler",
    "StateSpaceModel",
    "Step",
    "WeightedSample",
    "diagnostics",
    "importance_resample",
    "learning",
    "models",
    "plot",
    "resampling",
    "smoothing",
]


def __getattr__(name: str) -> Any:
    """`torchsmc.pyro` is loaded on first use, since importing Pyro changes global settings."""
    if name == "pyro":
        return importlib.import_module(".pyro", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
