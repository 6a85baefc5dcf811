"""The log density of each unit, for a distribution that is independent over its last dimension."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..tensors.shapes import broadcast_shapes
from .densities import log_density
from .families import unwrap


def factorises_over_units(distribution: object) -> bool:
    """Return whether the last event dimension comes from an `Independent` wrapper."""
    if not isinstance(distribution, Distribution) or not distribution.event_shape:
        return False
    return not unwrap(distribution).base.event_shape


def log_density_by_unit(distribution: Distribution, value: Tensor, seen: Tensor | None) -> Tensor:
    """Return `log_density` without the sum over the units: `(..., U)`.

    `factorises_over_units(distribution)` must be true.
    """
    base, mask = unwrap(distribution)
    terms = log_density(base, value, seen)
    terms = terms if mask is None else torch.where(mask, terms, 0.0)
    terms = terms.expand(broadcast_shapes(terms.shape, distribution.event_shape))
    others = tuple(range(-len(distribution.event_shape), -1))
    return terms.sum(others) if others else terms
