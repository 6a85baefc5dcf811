"""The log density of each unit, for a law that is independent over its last dimension."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ..tensors.shapes import broadcast
from ..tensors.torch_compat import mask_of
from .densities import log_density
from .families import pyro_family


def is_by_unit(law: object) -> bool:
    """Whether the last dimension of the law's event is `Independent`."""
    if not isinstance(law, Distribution) or not law.event_shape:
        return False
    inner = _inner(law)
    return inner is not None and (not inner.event_shape or is_by_unit(inner))


def log_density_by_unit(law: Distribution, value: Tensor, seen: Tensor | None) -> Tensor:
    """As `log_density`, without the sum over the units: `(..., U)`. The law `is_by_unit`."""
    terms = _terms(law, value, seen)
    terms = terms.expand(broadcast(terms.shape, law.event_shape))
    others = tuple(range(-len(law.event_shape), -1))
    return terms.sum(others) if others else terms


def _terms(law: Distribution, value: Tensor, seen: Tensor | None) -> Tensor:
    """One for each number of the event."""
    inner = _inner(law)
    if inner is None or not law.event_shape:
        return log_density(law, value, seen)
    terms = _terms(inner, value, seen)
    if (mask := mask_of(law)) is None:
        return terms
    mask = torch.as_tensor(mask, device=terms.device)
    return torch.where(mask[..., *[None] * len(law.event_shape)], terms, 0.0)


def _inner(law: Distribution) -> Distribution | None:
    """What it wraps, if it only sums, masks or expands that."""
    wraps = pyro_family(law) in ("MaskedDistribution", "ExpandedDistribution")
    if wraps or type(law).log_prob is Independent.log_prob:
        return vars(law)["base_dist"]
    return None
