"""Finds whether a transition is degenerate: whether an ancestor fixes a part of the new state."""

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal

from ...distributions.families import inner_distributions, is_distribution
from ...distributions.point_masses import find_point_masses, is_delta
from ...tensors.pytree import as_dict, leaves
from ...tensors.torch_compat import has_values


def why_degenerate(transition: object) -> str | None:
    """Return why a result of `transition` is degenerate, or None if it has noise throughout."""
    for key, part in as_dict(transition).items():
        name = "the state" if key is None else f"the part {key!r} of the state"
        if not is_distribution(part):
            return f"transition returns {name} as a value"
        if _is_singular(part):
            return f"transition gives {name} a point mass, or a singular covariance"
    return None


def why_no_full_rank(transition: object) -> str | None:
    """Return why a multivariate normal in a result of `transition` has no density, or None.

    A coordinate whose row and column of `scale_tril` are zero is a point mass, which has one.
    """
    for part in leaves(transition):
        if isinstance(part, MultivariateNormal):
            factor = part.scale_tril
            is_coupled = (factor != 0).any(-1) | (factor != 0).any(-2)
            if _any((factor.diagonal(dim1=-2, dim2=-1) == 0) & is_coupled):
                return "a covariance is singular, as with fewer shocks than coordinates"
        if reason := next(filter(None, map(why_no_full_rank, inner_distributions(part))), None):
            return reason
    return None


def _is_singular(distribution: torch.distributions.Distribution) -> bool:
    if is_delta(distribution):
        return True
    if isinstance(distribution, MultivariateNormal):
        return _any(distribution.scale_tril.diagonal(dim1=-2, dim2=-1) == 0)
    if isinstance(distribution, LowRankMultivariateNormal):
        return _any(distribution.cov_diag == 0)
    if (found := find_point_masses(distribution)) is not None:
        return _any(found[0])
    return any(map(_is_singular, inner_distributions(distribution)))


def _any(mask: Tensor) -> bool:
    return has_values(mask) and bool(mask.any())
