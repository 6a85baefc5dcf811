"""The terms that Pyro statements add to a log density, given their masks and scales."""

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent

from ...data.site_spec import SiteSpec
from ...distributions.densities import has_marginals, log_density
from ...distributions.density_terms import DensityTerm, Potential
from ...distributions.families import unwrap, wrapped_by
from ...tensors.pyro_compat import mask_of
from ...tensors.shapes import broadcast_shapes
from .handler import SampleStatement


def as_event(distribution: Distribution, dims: int) -> Distribution:
    """Return `distribution` with its last `dims` batch dimensions moved into the event."""
    return Independent(distribution, dims, validate_args=False) if dims else distribution


def unmasked(distribution: Distribution) -> Distribution:
    """Return the distribution that is drawn from: `distribution` without Pyro's `.mask()`."""
    if unwrap(distribution).mask is None:
        return distribution
    wrapped = wrapped_by(distribution)
    assert wrapped is not None
    inner = unmasked(wrapped)
    if isinstance(distribution, Independent):
        return as_event(inner, distribution.reinterpreted_batch_ndims)
    return inner if mask_of(distribution) is not None else inner.expand(distribution.batch_shape)


def combine_masks(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Return the conjunction of two masks, where None is True everywhere."""
    if first is None or second is None:
        return second if first is None else first
    return first & second


def factor_term(
    distribution: Distribution, statement: SampleStatement, value: Tensor, site: SiteSpec
) -> DensityTerm:
    """Return the term of an `obs=` or `pyro.factor` statement. NaN in data means missing."""
    seen = statement.mask
    if not isinstance(statement.distribution, Potential):
        if site.is_data and value.is_floating_point():
            missing = value.isnan()
            if not has_marginals(distribution):
                # Only a whole event can be left out. A NaN in part of one stays, and is reported.
                event = tuple(range(-len(distribution.event_shape) + site.event_dims, 0))
                missing = missing.all(event, keepdim=True).expand_as(value)
            seen = combine_masks(seen, ~missing)
        value = (value if seen is None else torch.where(seen, value, 1)).to(site.dtype)
    return with_scalar_scale(DensityTerm(distribution, value, seen, statement.scale), site)


def with_scalar_scale(term: DensityTerm, site: SiteSpec) -> DensityTerm:
    """Return an equal term whose scale, if it has one, is a single number."""
    if term.scale is None or not term.scale.dim():
        return term
    return _potential_term(term.scale * _log_density_by_element(term, site), term, site)


def tempering_term(term: DensityTerm, site: SiteSpec) -> DensityTerm:
    """Return the factor p^(s - 1) of a latent site that is drawn from p, and scaled by s."""
    assert term.scale is not None
    log_p = _log_density_by_element(term, site)
    return _potential_term((term.scale - 1) * log_p.where(log_p.isfinite(), 0.0), term, site)


def _log_density_by_element(term: DensityTerm, site: SiteSpec) -> Tensor:
    """Return the unscaled log density of a term, before the sum over its plates."""
    distribution = term.distribution
    if site.event_dims:
        assert isinstance(distribution, Independent)
        distribution = distribution.base_dist
    return log_density(distribution, term.value, term.seen)


def _potential_term(by_element: Tensor, term: DensityTerm, site: SiteSpec) -> DensityTerm:
    """Return the term whose log density is the sum of `by_element` over the plates of `term`."""
    plates = term.distribution.event_shape[: site.event_dims]
    potential = Potential(by_element.expand(broadcast_shapes(by_element.shape, plates)))
    return DensityTerm(as_event(potential, site.event_dims), torch.zeros(()))
