"""Densities of point masses (atoms) in the distribution of a state.

A point mass comes from Pyro's `Delta`, or from a scale of zero, as over a time interval of zero.
"""

import copy
import math
from typing import NamedTuple

import torch
import torch.distributions as dist
from torch import Tensor
from torch.distributions import Distribution, Transform

from ..tensors.linalg import HALF_LOG_TWO_PI, invert_lower, matvec, sum_last
from ..tensors.pytree import requires_grad
from ..tensors.shapes import unbroadcast
from .density_terms import PointMass
from .families import (
    has_custom_log_prob,
    inner_distributions,
    pyro_family,
    replaces_sampler,
    unwrap,
)
from .supports import support_of

ATOM_SCALE = 1e-12
"""A point mass is treated as a normal of this scale, so the nearest wins if none is hit exactly."""

_ULPS = 16
_LOCATION_SCALE = (dist.Normal, dist.StudentT, dist.Cauchy, dist.Laplace)


class PointMassRule(NamedTuple):
    """How to compute the log density of a value under a point mass.

    Attributes:
        height: The log density of a value that equals the point.
        rounded: Whether a value counts as equal within a rounding error relative to the point.
        mapped: Whether an absolute rounding error is allowed too, as after `exp` and `log`.
    """

    height: float
    rounded: bool = False
    mapped: bool = False

    def residual(self, value: Tensor, location: Tensor, is_atom: Tensor) -> Tensor:
        """Return `value - location`, or 0 where `value` counts as equal to a point mass."""
        difference = value - location
        if not self.rounded or not difference.is_floating_point():
            return difference
        magnitude = location.detach().abs() + self.mapped
        tolerance = _ULPS * torch.finfo(difference.dtype).eps * magnitude
        return torch.where(is_atom & (difference.abs() <= tolerance), 0.0, difference)

    def log_density(self, value: Tensor, location: Tensor, is_atom: Tensor) -> Tensor:
        """Return each coordinate's log density, which is meaningful where `is_atom` is true."""
        return self.height - 0.5 * (self.residual(value, location, is_atom) / ATOM_SCALE).square()

    def gaussian_log_density(
        self, distribution: dist.MultivariateNormal, value: Tensor, is_atom: Tensor
    ) -> Tensor:
        """Return the log density of a multivariate normal whose factor may have zero columns.

        Such a column's coordinate is a point mass, given the others. It is hit only within the
        rounding errors of the sum that computes it.
        """
        given = unbroadcast(distribution.scale_tril, 2)
        factor = given + torch.diag_embed(torch.where(is_atom, ATOM_SCALE, 0.0))
        whitener, location = invert_lower(factor), distribution.loc
        whitened = matvec(whitener, self.residual(value, location, is_atom))
        sizes = location.detach().abs() + _ULPS * given.detach().abs().sum(-1)
        tolerance = _ULPS * torch.finfo(sizes.dtype).eps * matvec(whitener.detach().abs(), sizes)
        whitened = whitened.masked_fill(is_atom & (whitened.abs() <= tolerance), 0.0)
        peaks = self.peak_correction(is_atom) - factor.diagonal(0, -2, -1).log() - HALF_LOG_TWO_PI
        return peaks.sum(-1) - 0.5 * sum_last(whitened * whitened)

    def peak_correction(self, is_atom: Tensor) -> Tensor:
        """Return the term that moves the peak of a normal of scale `ATOM_SCALE` to `height`."""
        return torch.where(is_atom, self.height + math.log(ATOM_SCALE) + HALF_LOG_TWO_PI, 0.0)


UNIT_MASS = PointMassRule(0.0)
"""The rule for a ratio of two densities with the same point masses, at a draw from one of them."""

DOMINANT_MASS = PointMassRule(-math.log(ATOM_SCALE), rounded=True)
"""The rule for comparing ancestors: a point mass at the value outweighs any density there."""


def is_delta(distribution: Distribution) -> bool:
    """Return whether the distribution is Pyro's `Delta`."""
    return pyro_family(distribution) == "Delta"


def is_delta_at(distribution: Distribution, value: Tensor) -> bool:
    """Return whether the distribution is a `Delta` at exactly `value`. This reads the tensors."""
    return is_delta(distribution) and value.equal(vars(distribution)["v"])


def has_point_mass(distribution: Distribution) -> bool:
    """Return whether the distribution has a point mass whatever its parameters are."""
    is_atomic = pyro_family(distribution) in ("Delta", "ZeroInflatedDistribution")
    return is_atomic or any(map(has_point_mass, inner_distributions(distribution)))


def find_point_masses(distribution: Distribution) -> tuple[Tensor, Tensor] | None:
    """Return a mask of the coordinates with zero scale, and the locations of the coordinates.

    A coordinate of a multivariate normal has zero scale if those before it determine it. Return
    None for a family that has no scale.
    """
    if isinstance(distribution, _LOCATION_SCALE):
        return unbroadcast(distribution.scale) == 0, distribution.loc
    if isinstance(distribution, dist.Uniform):
        return distribution.low == distribution.high, distribution.low
    if isinstance(distribution, dist.MultivariateNormal):
        sizes = unbroadcast(distribution.scale_tril, 2).detach().abs()
        return sizes.sum(-2) == 0, distribution.loc
    return None


def unmatched_point_masses(proposal: Distribution, target: Distribution) -> Tensor | None:
    """Return a mask of the coordinates where `proposal` is a point mass and `target` has a density.

    Return None if there can be none, or if the families do not show it.
    """
    proposal, target = unwrap(proposal).base, unwrap(target).base
    if is_delta(proposal):
        is_atom = torch.ones((), dtype=torch.bool)
    elif (found := _transformed_point_masses(proposal)) and not replaces_sampler(proposal):
        is_atom = found[0]
    else:
        return None
    if found := _transformed_point_masses(target):
        return is_atom & ~found[0]
    is_plain = not (has_custom_log_prob(target) or has_point_mass(target))
    is_simple = is_plain and not isinstance(target, PointMass | dist.MixtureSameFamily)
    return is_atom if is_simple and not getattr(support_of(target), "is_discrete", True) else None


def without_point_masses(distribution: Distribution, is_atom: Tensor) -> Distribution:
    """Return a copy of a univariate distribution with a positive scale wherever `is_atom`."""
    other = copy.copy(distribution)
    if isinstance(other, dist.Uniform):
        other.high = torch.where(is_atom, other.low.abs() * 2 + 1, other.high)
    elif isinstance(other, _LOCATION_SCALE):
        other.scale = torch.where(is_atom, 1.0, unbroadcast(other.scale))
    return other


def move_to_point_masses(distribution: Distribution, x: Tensor) -> Tensor:
    """Return `x`, with each coordinate that is a point mass set to the location of that mass.

    A point mass inside a mixture, or behind a transform that mixes coordinates, is left out.
    """
    base = unwrap(distribution).base
    if is_delta(base) or isinstance(base, PointMass):
        return vars(base)["v" if is_delta(base) else "value"].to(x.dtype).expand_as(x)
    if (found := _transformed_point_masses(base)) is None:
        return x
    is_atom, location, transform = found
    if isinstance(gaussian := _before_transforms(base), dist.MultivariateNormal):
        factor = unbroadcast(gaussian.scale_tril, 2)  # The other coordinates may move the point.
        whitener = invert_lower(factor + torch.diag_embed(is_atom.to(factor.dtype)))
        location = location + matvec(factor @ whitener, transform.inv(x) - location)
    return torch.where(is_atom, transform(location), x)


def reparameterise_point_masses(distribution: Distribution, x: Tensor) -> Tensor:
    """Return the draw `x`, with each point mass given the gradient of its location.

    A point mass has no score function, so only a pathwise gradient can account for it.
    """
    found = _transformed_point_masses(unwrap(distribution).base)
    has_gradient = found is not None and requires_grad(distribution)
    return move_to_point_masses(distribution, x) if has_gradient else x


def _before_transforms(distribution: Distribution) -> Distribution:
    is_transformed = isinstance(distribution, dist.TransformedDistribution)
    return unwrap(vars(distribution)["base_dist"]).base if is_transformed else distribution


def _transformed_point_masses(
    distribution: Distribution,
) -> tuple[Tensor, Tensor, Transform] | None:
    """Return `find_point_masses` of the base of any elementwise transform, and that transform."""
    transforms = getattr(distribution, "transforms", [])
    found = find_point_masses(_before_transforms(distribution))
    if found is None or any(transform.domain.event_dim for transform in transforms):
        return None
    return *found, dist.ComposeTransform(transforms)
