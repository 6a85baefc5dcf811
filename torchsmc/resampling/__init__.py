"""Resampling: how the next generation of particles is chosen."""

from . import independent_selector as independent_selector  # Registers itself with `selector_of`.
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
