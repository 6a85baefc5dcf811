"""Particle filtering for PyTorch and Pyro."""

from . import models, resampling
from ._core.series import Step
from .errors import CompileWarning, DegeneracyWarning, ModelError
from .filters.adapted import FullyAdaptedFilter
from .filters.auxiliary import AuxiliaryFilter
from .filters.base import ParticleFilter
from .filters.bootstrap import BootstrapFilter
from .filters.guided import GuidedFilter
from .filters.result import FilterResult
from .filters.state import FilterState
from .model import StateSpaceModel
from .resampling import IndependentResampler, Resampler
from .sample import WeightedSample
