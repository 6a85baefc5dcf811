"""The log density of each unit, for a law that is independent over its last dimension."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..tensors.shapes import broadcast_shapes
from ..tensors.torch_compat import mask_of
from .densities import log_density
from .families import pyro_family


def factorises_over_units(distribution: object) -> bool:
    """Whether the last dimension of the law's event is `Independent`."""
    if not isinstance(distribution, Distribution) or not distribution.event_shape:
        return False
    inner = _inner(distribution)
    return inner is not None and (not inner.event_shape or factorises_over_units(inner))


def log_density_by_unit(distribution: Distribution, value: Tensor, seen: Tensor | None) -> Tensor:
    """As `log_density`, without the sum over the units: `(..., U)`. The law `factorises_over_units`."""
    terms = _terms(distribution, value, seen)
    terms = terms.expand(broadcast_shapes(terms.shape, distribution.event_shape))
    others = tuple(range(-len(distribution.event_shape), -1))
    return terms.sum(others) if others else terms


def _terms(distribution: Distribution, value: Tensor, seen: Tensor | None) -> Tensor:
    """One for each number of the event."""
    inner = _inner(distribution)
    if inner is None or not distribution.event_shape:
        return log_density(distribution, value, seen)
    terms = _terms(inner, value, seen)
    if (mask := mask_of(distribution)) is None:
        return terms
    mask = torch.as_tensor(mask, device=terms.device)
    return torch.where(mask[..., *[None] * len(distribution.event_shape)], terms, 0.0)


def _inner(distribution: Distribution) -> Distribution | None:
    """What it wraps, if it only sums, masks or expands that."""
    wraps = pyro_family(distribution) in ("MaskedDistribution", "ExpandedDistribution")
    if wraps or type(distribution).log_prob is Independent.log_prob:
        return vars(distribution)["base_dist"]
    return None
