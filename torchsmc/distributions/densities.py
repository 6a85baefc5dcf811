"""Log densities that are -inf outside the support, and marginalise over unobserved coordinates.

PyTorch's `log_prob` does neither. With validation off it may return a finite number for an
impossible value, and it clamps probabilities of zero. The common families are also written out
here, so that work on a value or a parameter that all particles share is done once.
"""

import copy
import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributions as dist
from torch import Tensor
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from ..tensors.context import set_variable
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, gaussian_log_density, keep_seen, sum_last
from ..tensors.pyro_compat import mask_of
from ..tensors.pytree import requires_grad
from ..tensors.shapes import unbroadcast
from ..tensors.torch_compat import given_probs
from ..tensors.weights import NEG_INF, log_sum
from . import counts
from .counts import safe_log
from .families import (
    GAUSSIANS,
    family_of,
    has_custom_log_prob,
    has_gaussian_density,
    inner_distributions,
    pyro_family,
    replaces_sampler,
    unwrap,
)
from .flows import flatten_transforms, invert, known_preimages
from .point_masses import (
    ATOM_SCALE,
    DOMINANT_MASS,
    PointMassRule,
    find_point_masses,
    is_delta,
    without_point_masses,
)
from .safe_grad import nan_safe_gradients
from .supports import move_into_support, support_of

_SMALL_COUNTS: ContextVar[Tensor | None] = ContextVar("small counts", default=None)


def log_density(
    distribution: Distribution,
    value: Tensor,
    seen: Tensor | None = None,
    atoms: PointMassRule | None = None,
) -> Tensor:
    """Return the log density of the observed coordinates of `value`.

    Args:
        distribution: Any distribution of PyTorch, of Pyro or of the user.
        value: The value. Its unobserved coordinates must be finite.
        seen: The mask of the observed coordinates. By default all are observed.
        atoms: The rule for coordinates with zero scale. Without a rule they give NaN.

    Returns:
        A tensor that broadcasts to the batch shape, and may be smaller than that shape.
    """
    composite = _COMPOSITES.get(family_of(distribution)) or _COMPOSITES.get(
        pyro_family(distribution)
    )
    if composite is not None:
        return composite(distribution, value, seen, atoms)
    if seen is None:
        if atoms is None:
            return _full_log_density(distribution, value)
        return _log_density_with_atoms(distribution, value, atoms)
    if isinstance(distribution, GAUSSIANS):
        return _gaussian_marginal(distribution, value, seen)
    all_seen = _sum_right(~seen, len(distribution.event_shape)) == 0
    return torch.where(all_seen, _full_log_density(distribution, value), 0.0)


def has_marginals(distribution: Any) -> bool:
    """Return whether `log_density` can marginalise over part of this distribution's event."""
    distribution = unwrap(distribution).base
    family = family_of(distribution)
    if math.prod(distribution.event_shape) == 1 or isinstance(distribution, GAUSSIANS):
        return True
    if family is dist.MixtureSameFamily:
        return has_marginals(distribution.component_distribution)
    if family is dist.TransformedDistribution:
        transforms = flatten_transforms(distribution.transforms)
        elementwise = all(transform.domain.event_dim == 0 for transform in transforms)
        return elementwise and has_marginals(distribution.base_dist)
    return False


def assumed_marginal_size(distribution: object) -> int:
    """Return the event size of any multivariate normal in this that has its own `log_prob`, or 0.

    The marginal of part of such an event is not known, and `log_density` can only assume it.
    """
    if isinstance(distribution, GAUSSIANS) and not has_gaussian_density(distribution):
        return distribution.event_shape.numel()
    return max(map(assumed_marginal_size, inner_distributions(distribution)), default=0)


def assume_small_counts(value: Tensor | None) -> AbstractContextManager[None]:
    """Assume inside the block that the tensor `value` holds no count above `counts.SMALL_COUNT`.

    The assumption applies to that tensor object alone, and selects a cheaper Poisson formula.
    """
    return set_variable(_SMALL_COUNTS, value)


def _full_log_density(distribution: Distribution, value: Tensor) -> Tensor:
    """Return the log density of a fully observed value, with no rule for point masses."""
    if isinstance(distribution, dist.Normal) and has_gaussian_density(distribution):
        return _normal(value - unbroadcast(distribution.loc), unbroadcast(distribution.scale))
    formula = _formula(distribution)
    if formula is counts.poisson and value is _SMALL_COUNTS.get():
        formula = counts.poisson_small_counts
    value, penalty = move_into_support(support_of(distribution), value)
    may_need_guard = has_custom_log_prob(distribution) and torch.is_grad_enabled()
    with nan_safe_gradients(may_need_guard and requires_grad((distribution, value))):
        result = formula(distribution, value)
    return result if penalty is None else result + penalty


def _formula(distribution: Distribution) -> Callable[..., Tensor]:
    """Return torchsmc's formula for a family of PyTorch or Pyro, or else the class's `log_prob`."""
    family, name = family_of(distribution), pyro_family(distribution)
    if family is not None and family.__module__ == "pyro.distributions.torch":
        family = family.__bases__[0]  # Pyro's own version of a family has the same density.
    return _FAMILIES.get(family) or _PYRO_FAMILIES.get(name, _own_log_prob)


def _own_log_prob(distribution: Distribution, value: Tensor) -> Tensor:
    return distribution.log_prob(value)


def _log_density_with_atoms(
    distribution: Distribution, value: Tensor, atoms: PointMassRule
) -> Tensor:
    """Return the log density, applying the rule `atoms` to the coordinates with zero scale."""
    if is_delta(distribution):
        return _delta(distribution, value, atoms)
    if (found := find_point_masses(distribution)) is None:
        return _full_log_density(distribution, value)
    is_atom, location = found
    if isinstance(distribution, dist.Normal) and has_gaussian_density(distribution):
        scale = torch.where(is_atom, ATOM_SCALE, unbroadcast(distribution.scale))
        residual = atoms.residual(value, unbroadcast(location), is_atom)
        return _normal(residual, scale, atoms.peak_correction(is_atom))
    if isinstance(distribution, dist.MultivariateNormal):
        if not has_gaussian_density(distribution):
            return _full_log_density(distribution, value)
        return atoms.gaussian_log_density(distribution, value, is_atom)
    if replaces_sampler(distribution):  # Such a subclass may have a density at a scale of zero.
        is_atom = is_atom & distribution.log_prob(value).detach().isnan()
    continuous = _full_log_density(without_point_masses(distribution, is_atom), value)
    atomic = atoms.log_density(value.where(is_atom, location), location, is_atom)
    return torch.where(is_atom, atomic, continuous)


def _delta(distribution: Any, value: Tensor, atoms: PointMassRule) -> Tensor:
    is_atom = torch.ones((), dtype=torch.bool, device=value.device)
    terms = atoms.log_density(value, distribution.v, is_atom)
    return _sum_right(terms, len(distribution.event_shape)) + distribution.log_density


def _normal(residual: Tensor, scale: Tensor, plus: Tensor | None = None) -> Tensor:
    """Return log N(residual; 0, scale^2), plus `plus` if given."""
    whitened = residual / scale
    peak = torch.rsub(scale.log(), -HALF_LOG_TWO_PI)
    return torch.addcmul(peak if plus is None else peak + plus, whitened, whitened, value=-0.5)


def _multivariate_normal(distribution: dist.MultivariateNormal, value: Tensor) -> Tensor:
    return gaussian_log_density(value - distribution.loc, unbroadcast(distribution.scale_tril, 2))


def _gaussian_marginal(
    distribution: dist.MultivariateNormal | dist.LowRankMultivariateNormal,
    value: Tensor,
    seen: Tensor,
) -> Tensor:
    """Return the marginal log density of the observed coordinates of a multivariate normal.

    Each unobserved coordinate becomes an independent standard normal at its mean. A subclass's own
    `log_prob` is called on the result, which is exact for an event that is wholly observed.
    """
    factor = cholesky(keep_seen(unbroadcast(distribution.covariance_matrix, 2), seen))
    if has_gaussian_density(distribution):
        padded = gaussian_log_density(torch.where(seen, value - distribution.loc, 0.0), factor)
    else:
        padded = _own_marginal(distribution, factor, value, seen)
    marginal = padded + HALF_LOG_TWO_PI * (~seen).sum(-1).to(padded.dtype)
    return torch.where(seen.any(-1), marginal, 0.0)


def _own_marginal(
    distribution: dist.MultivariateNormal | dist.LowRankMultivariateNormal,
    factor: Tensor,
    value: Tensor,
    seen: Tensor,
) -> Tensor:
    """Return a subclass's `log_prob`, with a standard normal at 0 for each unobserved value."""
    restricted: Any = copy.copy(distribution)
    for cached in ("scale_tril", "covariance_matrix", "precision_matrix"):
        vars(restricted).pop(cached, None)
    loc = distribution.loc.where(seen, 0.0)
    if isinstance(distribution, dist.MultivariateNormal):
        dist.MultivariateNormal.__init__(restricted, loc, scale_tril=factor, validate_args=False)
    else:
        columns = distribution.cov_factor.where(seen[..., None], 0.0)
        diagonal = distribution.cov_diag.where(seen, 1.0)
        dist.LowRankMultivariateNormal.__init__(restricted, loc, columns, diagonal, False)
    return _full_log_density(restricted, value.where(seen, 0.0))


def _categorical(distribution: dist.Categorical, value: Tensor) -> Tensor:
    probs = given_probs(distribution)
    table = distribution.logits if probs is None else probs
    index, table = torch.broadcast_tensors(value.long().unsqueeze(-1), table)
    picked = table.gather(-1, index[..., :1]).squeeze(-1)
    return picked if probs is None else safe_log(picked)


def _zero_inflated(distribution: Any, value: Tensor) -> Tensor:
    given = next(name for name in vars(distribution) if name in ("gate", "gate_logits"))
    gate = unbroadcast(getattr(distribution, given))
    if given == "gate":
        log_gate, log_no_gate = safe_log(gate), safe_log(1 - gate)
    else:
        log_gate, log_no_gate = logsigmoid(gate), logsigmoid(-gate)
    from_base = log_no_gate + log_density(distribution.base_dist, value)
    from_gate = torch.where(value == 0, log_gate, NEG_INF)
    # `logaddexp` has no gradient where both arguments are -inf.
    neither = (from_base == NEG_INF) & (from_gate == NEG_INF)
    return torch.where(neither, NEG_INF, torch.logaddexp(from_base.where(~neither, 0.0), from_gate))


def _extended(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Adapt a formula to Pyro's extended binomials, whose value and total may be any integer."""

    def extended(distribution: dist.Binomial, value: Tensor) -> Tensor:
        support = constraints.integer_interval(0, distribution.total_count)
        value, penalty = move_into_support(support, value)
        distribution = copy.copy(distribution)
        distribution.total_count = distribution.total_count.clamp(min=0)
        assert penalty is not None
        return formula(distribution, value) + penalty

    return extended


def _independent(
    distribution: dist.Independent, value: Tensor, seen: Tensor | None, atoms: PointMassRule | None
) -> Tensor:
    dims = distribution.reinterpreted_batch_ndims
    return _sum_right(log_density(distribution.base_dist, value, seen, atoms), dims, distribution)


def _masked(
    distribution: Any, value: Tensor, seen: Tensor | None, atoms: PointMassRule | None
) -> Tensor:
    inner = log_density(distribution.base_dist, value, seen, atoms)
    return torch.where(torch.as_tensor(mask_of(distribution), device=inner.device), inner, 0.0)


def _expanded(
    distribution: Any, value: Tensor, seen: Tensor | None, atoms: PointMassRule | None
) -> Tensor:
    return log_density(distribution.base_dist, value, seen, atoms)


def _masked_mixture(
    distribution: Any, value: Tensor, seen: Tensor | None, atoms: PointMassRule | None
) -> Tensor:
    off = log_density(distribution.component0, value, seen, atoms)
    on = log_density(distribution.component1, value, seen, atoms)
    return torch.where(distribution.mask, on, off)


def _mixture(
    distribution: dist.MixtureSameFamily,
    value: Tensor,
    seen: Tensor | None,
    atoms: PointMassRule | None,
) -> Tensor:
    dim = -1 - len(distribution.event_shape)
    seen = None if seen is None else seen.unsqueeze(dim)
    components = distribution.component_distribution
    if atoms is not None and not is_delta(components):
        # One component may be a point mass while another has a density.
        atoms = atoms._replace(height=DOMINANT_MASS.height)
    parts = log_density(components, value.unsqueeze(dim), seen, atoms)
    mixing = distribution.mixture_distribution
    probs = given_probs(mixing)
    log_mixing_weights = mixing.logits if probs is None else safe_log(probs)
    return log_sum((parts + log_mixing_weights).movedim(-1, 0))


def _transformed(
    distribution: dist.TransformedDistribution,
    value: Tensor,
    seen: Tensor | None,
    atoms: PointMassRule | None,
) -> Tensor:
    dims = len(distribution.event_shape)
    if seen is not None and not has_marginals(distribution):
        all_seen = _sum_right(~seen, dims) == 0
        return torch.where(all_seen, _transformed(distribution, value, None, atoms), 0.0)
    total: Tensor | float = 0.0
    preimages = known_preimages(distribution, value)
    for transform in reversed(list(flatten_transforms(distribution.transforms))):
        value, penalty = move_into_support(transform.codomain, value)
        inverse = preimages.pop() if preimages else invert(transform, value)
        log_jacobian = -transform.log_abs_det_jacobian(inverse, value)
        log_jacobian = log_jacobian if penalty is None else log_jacobian + penalty
        log_jacobian = log_jacobian if seen is None else torch.where(seen, log_jacobian, 0.0)
        total = total + _sum_right(log_jacobian, dims - transform.codomain.event_dim)
        dims += transform.domain.event_dim - transform.codomain.event_dim
        value = inverse
    atoms = None if atoms is None else atoms._replace(rounded=True, mapped=True)
    base = log_density(distribution.base_dist, value, seen, atoms)
    return total + _sum_right(base, dims - len(distribution.base_dist.event_shape))


def _sum_right(terms: Tensor, dims: int, distribution: Distribution | None = None) -> Tensor:
    """Sum the last `dims` dimensions, first expanded to `distribution`'s event shape if given."""
    if not dims:
        return terms
    if distribution is not None and terms.shape[-dims:] != distribution.event_shape[:dims]:
        terms = terms + terms.new_zeros(distribution.event_shape[:dims])
    return sum_last(terms) if dims == 1 else terms.sum(tuple(range(-dims, 0)))


_FAMILIES: dict[type | None, Callable[..., Tensor]] = {
    dist.MultivariateNormal: _multivariate_normal,
    dist.Categorical: _categorical,
    dist.Poisson: counts.poisson,
    dist.Bernoulli: counts.bernoulli,
    dist.Binomial: counts.binomial,
    dist.NegativeBinomial: counts.negative_binomial,
    dist.Geometric: counts.geometric,
    dist.Multinomial: counts.multinomial,
    dist.Gamma: counts.gamma,
    dist.Beta: counts.beta,
    dist.Dirichlet: counts.dirichlet,
}

_PYRO_FAMILIES: dict[str | None, Callable[..., Tensor]] = {
    "GammaPoisson": counts.gamma_poisson,
    "BetaBinomial": counts.beta_binomial,
    "DirichletMultinomial": counts.dirichlet_multinomial,
    "ExtendedBinomial": _extended(counts.binomial),
    "ExtendedBetaBinomial": _extended(counts.beta_binomial),
    "ZeroInflatedDistribution": _zero_inflated,
}

# Keyed by `family_of` or by `pyro_family`, so that a subclass's own `log_prob` is not bypassed.
_COMPOSITES: dict[object, Callable[..., Tensor]] = {
    dist.Independent: _independent,
    dist.MixtureSameFamily: _mixture,
    dist.TransformedDistribution: _transformed,
    "MaskedDistribution": _masked,
    "ExpandedDistribution": _expanded,
    "MaskedMixture": _masked_mixture,
}
