"""State-space models: the base class, the analysis of a model, and safe calls of its methods."""

from .base import StateSpaceModel

__all__ = ["StateSpaceModel"]
