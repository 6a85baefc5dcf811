"""How the next generation of particles is chosen."""

from .base import Resampler
from .classical import ClassicalResampler
from .independent import IndependentResampler
from .schemes import multinomial, residual, stratified, systematic

__all__ = [
    "ClassicalResampler",
    "IndependentResampler",
    "Resampler",
    "multinomial",
    "residual",
    "stratified",
    "systematic",
]
