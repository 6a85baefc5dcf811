"""Finds the support bounds and the point masses of a distribution.

Fisher's identity holds only if neither depends on the parameters.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, constraints

from ..distributions.families import has_custom_log_prob, inner_distributions
from ..distributions.point_masses import find_point_masses, is_delta
from ..distributions.supports import (
    bounds_of,
    has_transformed_support,
    support_depends_on_parameters,
    support_of,
    without_event_dims,
)
from ..tensors.pytree import iter_tensors
from ..tensors.torch_compat import has_values
from .autograd_graph import depends_on_parameters


class MaskedPointMass(NamedTuple):
    """The location of a possible point mass, and a mask of the entries that have one."""

    location: Tensor
    mask: Tensor

    @classmethod
    def of(cls, location: Tensor, mask: Tensor | bool) -> "MaskedPointMass":
        """Give both tensors the same rank, so that they still broadcast after `vmap`."""
        mask = torch.as_tensor(mask, device=location.device)
        extra = location.dim() - mask.dim()
        return cls(location[(None,) * -extra], mask[(None,) * extra])

    def depends_on_parameters(self) -> bool:
        """Return whether an active location has a derivative. This may read from the device."""
        if not (self.location.requires_grad and has_values(self.location) and self.mask.any()):
            return False
        return depends_on_parameters(self.location.where(self.mask, 0.0))


def support_bounds_of(distribution: Distribution, is_of_state: bool) -> Iterator[Tensor]:
    """Yield the tensors that determine where the density drops to zero.

    A reparameterised state distribution with a custom `log_prob` and no declared support could have
    such a bound anywhere, so all its tensors are yielded.
    """
    support = without_event_dims(support_of(distribution))
    yield from iter_tensors(bounds_of(support))
    if has_transformed_support(distribution) and support_depends_on_parameters(distribution):
        yield from iter_tensors(vars(distribution)["transforms"])
    is_unknown = support is None or constraints.is_dependent(support)
    if (
        is_unknown
        and is_of_state
        and distribution.has_rsample
        and has_custom_log_prob(distribution)
    ):
        yield from iter_tensors(distribution)
    for part in inner_distributions(distribution):
        yield from support_bounds_of(part, is_of_state)


def point_masses_of(distribution: Distribution) -> Iterator[MaskedPointMass]:
    """Yield the point masses that a distribution of the state may have."""
    if is_delta(distribution):
        yield MaskedPointMass.of(vars(distribution)["v"], True)
    elif (found := find_point_masses(distribution)) is not None:
        mask, location = found
        yield MaskedPointMass.of(location, mask)
        if isinstance(distribution, MultivariateNormal):  # The other coordinates may move it.
            yield MaskedPointMass.of(distribution.scale_tril, mask[..., None])
    for part in inner_distributions(distribution):
        for mass in point_masses_of(part):
            yield mass
            for tensor in iter_tensors(getattr(distribution, "transforms", None)):
                yield MaskedPointMass.of(tensor, mass.mask.any())
