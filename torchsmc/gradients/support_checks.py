"""The edges and atoms of a law. Fisher's identity holds only if no parameter moves them."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, TransformedDistribution, constraints

from ..distributions.families import has_custom_log_prob, inner_distributions
from ..distributions.point_masses import find_point_masses, is_delta
from ..distributions.supports import support_depends_on_parameters, support_of
from ..tensors.pytree import iter_tensors
from ..tensors.torch_compat import has_values
from .autograd_graph import moves


class Atom(NamedTuple):
    """Where a law would put a point mass, and a mask of where it does."""

    place: Tensor
    is_there: Tensor

    @classmethod
    def of(cls, place: Tensor, is_there: Tensor | bool) -> "Atom":
        """The two get as many dimensions, so that they line up after `vmap` has added one."""
        is_there = torch.as_tensor(is_there, device=place.device)
        extra = place.dim() - is_there.dim()
        return cls(place[(None,) * -extra], is_there[(None,) * extra])

    def moves(self) -> bool:
        """Whether a parameter moves one that is there. This reads the device."""
        if not (self.place.requires_grad and has_values(self.place) and self.is_there.any()):
            return False
        return moves(self.place.where(self.is_there, 0.0))


def edges_of(distribution: Distribution, is_of_state: bool) -> Iterator[Tensor]:
    """The tensors that decide where a density jumps to zero."""
    support = support_of(distribution)
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    yield from iter_tensors(
        [getattr(support, name, None) for name in ("lower_bound", "upper_bound")]
    )
    is_mapped = getattr(type(distribution), "support", None) is TransformedDistribution.support
    if (
        is_mapped
        and isinstance(distribution, TransformedDistribution)
        and support_depends_on_parameters(distribution)
    ):
        yield from iter_tensors(distribution.transforms)
    is_unknown = support is None or constraints.is_dependent(support)
    if (
        is_unknown
        and is_of_state
        and distribution.has_rsample
        and has_custom_log_prob(distribution)
    ):
        yield from iter_tensors(distribution)
    for part in inner_distributions(distribution):
        yield from edges_of(part, is_of_state)


def atoms_in(distribution: Distribution) -> Iterator[Atom]:
    """The point masses that a law of a state may have."""
    if is_delta(distribution):
        yield Atom.of(vars(distribution)["v"], True)
    elif (found := find_point_masses(distribution)) is not None:
        yield Atom.of(found[1], found[0])
    for part in inner_distributions(distribution):
        for atom in atoms_in(part):
            yield atom
            for tensor in iter_tensors(getattr(distribution, "transforms", None)):
                yield Atom.of(tensor, atom.is_there.any())
