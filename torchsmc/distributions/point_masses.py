"""Laws of a state that have no spread: a scale of zero, as over a gap of zero, or a `Delta`."""

import copy
import math
from typing import NamedTuple

import torch
import torch.distributions as dist
from torch import Tensor
from torch.distributions import Distribution

from ..tensors.linalg import HALF_LOG_TWO_PI
from ..tensors.pytree import unbroadcast
from .families import inner_distributions, pyro_family, unwrap_independent

WIDTH = 1e-12
"""An atom is weighed as a normal law this narrow, so that the nearest wins if none is hit."""

_ULPS = 16
_SCALED = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace)


class PointMassRule(NamedTuple):
    """How to weigh a value against a point mass.

    Attributes:
        height: The log density of a value that hits it.
        rounded: Whether it may miss by the rounding of a number of its own size.
        mapped: Whether it may miss by the rounding of 1 too, as after `exp` and `log`.
    """

    height: float
    rounded: bool = False
    mapped: bool = False

    def miss(self, value: Tensor, place: Tensor, is_atom: Tensor) -> Tensor:
        """`value - place`, and 0 where an atom is hit."""
        gap = value - place
        if not self.rounded or not gap.is_floating_point():
            return gap
        slack = _ULPS * torch.finfo(gap.dtype).eps * (place.detach().abs() + self.mapped)
        return torch.where(is_atom & (gap.abs() <= slack), 0.0, gap)

    def log_density(self, value: Tensor, place: Tensor, is_atom: Tensor) -> Tensor:
        """That of each coordinate, where it is an atom."""
        return self.height - 0.5 * (self.miss(value, place, is_atom) / WIDTH).square()

    def lift(self, is_atom: Tensor) -> Tensor:
        """What takes the peak of a normal law of scale `WIDTH` to `height`."""
        return torch.where(is_atom, self.height + math.log(WIDTH) + HALF_LOG_TWO_PI, 0.0)


UNIT_MASS = PointMassRule(0.0)
"""For the ratio of two laws with the same atoms, at a draw from one of them."""

DOMINANT_MASS = PointMassRule(-math.log(WIDTH), rounded=True)
"""For comparing ancestors: one whose atom is hit outweighs any that has a density there."""


def is_delta(distribution: Distribution) -> bool:
    """Whether this is Pyro's `Delta`."""
    return pyro_family(distribution) == "Delta"


def has_point_mass(distribution: Distribution) -> bool:
    """Whether a law puts mass on single points, whatever its parameters are."""
    own = pyro_family(distribution) in ("Delta", "ZeroInflatedDistribution")
    return own or any(map(has_point_mass, inner_distributions(distribution)))


def find_point_masses(distribution: Distribution) -> tuple[Tensor, Tensor] | None:
    """Which coordinates have no spread, and where they lie. None for a family with no scale."""
    if isinstance(distribution, _SCALED):
        return unbroadcast(distribution.scale) == 0, distribution.loc
    if isinstance(distribution, dist.Uniform):
        return distribution.low == distribution.high, distribution.low
    if isinstance(distribution, dist.MultivariateNormal):
        sizes = unbroadcast(distribution.scale_tril, 2).detach().abs()
        return sizes.sum(-1) + sizes.sum(-2) == 0, distribution.loc
    return None


def with_spread(distribution: Distribution, is_atom: Tensor) -> Distribution:
    """A copy of a law over single numbers, in which the atoms have some spread."""
    other = copy.copy(distribution)
    if isinstance(other, dist.Uniform):
        other.high = torch.where(is_atom, other.low.abs() * 2 + 1, other.high)
    elif isinstance(other, _SCALED):
        other.scale = torch.where(is_atom, 1.0, unbroadcast(other.scale))
    return other


def reparameterise_point_masses(distribution: Distribution, x: Tensor) -> Tensor:
    """A draw `x` in which each atom has the gradient of its place, since it has no score."""
    distribution = unwrap_independent(distribution)
    transforms = []
    if isinstance(distribution, dist.TransformedDistribution):
        transforms = distribution.transforms
        distribution = unwrap_independent(distribution.base_dist)
    found = find_point_masses(distribution)
    if found is None or not found[1].requires_grad or any(t.domain.event_dim for t in transforms):
        return x
    is_atom, place = found
    return torch.where(is_atom, dist.ComposeTransform(transforms)(place), x)
