"""The rejection samplers, by the name of their operation in the IR."""

from collections.abc import Callable

from . import count_samplers, samplers
from .vectors import Vector

REJECTION: dict[str, Callable[..., tuple[Vector, Vector]]] = {
    "poisson": count_samplers.poisson,
    "binomial": count_samplers.binomial,
    "gamma": samplers.gamma,
    "von_mises": samplers.von_mises,
}
"""Each makes one attempt, in float64, and returns a value and whether it is accepted."""
