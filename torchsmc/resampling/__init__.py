"""How the next generation of particles is chosen."""

from .base import Resampler
from .classical import ClassicalResampler
from .independent import IndependentResampler
from .schemes import branching, multinomial, residual, stratified, systematic

__all__ = [
    "ClassicalResampler",
    "IndependentResampler",
    "Resampler",
    "branching",
    "multinomial",
    "residual",
    "stratified",
    "systematic",
]
