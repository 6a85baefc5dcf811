"""The log density of each unit, for a distribution that is independent over its last dimension."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..tensors.shapes import broadcast_shapes
from ..tensors.torch_compat import mask_of
from .densities import log_density
from .families import pyro_family


def factorises_over_units(distribution: object) -> bool:
    """Return whether the last event dimension comes from an `Independent` wrapper."""
    if not isinstance(distribution, Distribution) or not distribution.event_shape:
        return False
    inner = _wrapped(distribution)
    return inner is not None and (not inner.event_shape or factorises_over_units(inner))


def log_density_by_unit(distribution: Distribution, value: Tensor, seen: Tensor | None) -> Tensor:
    """Return `log_density` without the sum over the units: `(..., U)`.

    `factorises_over_units(distribution)` must be true.
    """
    terms = _elementwise_log_density(distribution, value, seen)
    terms = terms.expand(broadcast_shapes(terms.shape, distribution.event_shape))
    others = tuple(range(-len(distribution.event_shape), -1))
    return terms.sum(others) if others else terms


def _elementwise_log_density(
    distribution: Distribution, value: Tensor, seen: Tensor | None
) -> Tensor:
    """Return the log density of each element of the event."""
    inner = _wrapped(distribution)
    if inner is None or not distribution.event_shape:
        return log_density(distribution, value, seen)
    terms = _elementwise_log_density(inner, value, seen)
    if (mask := mask_of(distribution)) is None:
        return terms
    mask = torch.as_tensor(mask, device=terms.device)
    return torch.where(mask[..., *[None] * len(distribution.event_shape)], terms, 0.0)


def _wrapped(distribution: Distribution) -> Distribution | None:
    """Return the base of a wrapper that only sums, masks or expands it, or else None."""
    wraps = pyro_family(distribution) in ("MaskedDistribution", "ExpandedDistribution")
    if wraps or type(distribution).log_prob is Independent.log_prob:
        return vars(distribution)["base_dist"]
    return None
