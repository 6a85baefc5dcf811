"""Plots of results. Each function draws on `ax`, or on new axes, and returns the `Axes`.

A plot shows one scalar component of the state. If there are several, `component` selects it: a dict
key, an index into the batch and event dimensions, or a tuple of both, such as `("position", 0)`.
A panel whose unit is not selected is drawn as small multiples, on an array of `Axes`.
"""

from .fits import pit, profile, traces
from .particles import cloud, genealogy
from .series import ess, estimates, forecast

__all__ = ["cloud", "ess", "estimates", "forecast", "genealogy", "pit", "profile", "traces"]
