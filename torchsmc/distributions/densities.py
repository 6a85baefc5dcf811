"""Log densities that are -inf outside the support, and marginal over unseen coordinates.

`log_prob` gives neither. With validation off it may return a finite number for an impossible
value, and it clamps probabilities of zero. The common families are also written out here so that
work on a value or parameter shared by all particles is done once.
"""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
import torch.distributions as dist
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints
from torch.nn.functional import logsigmoid

from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, gaussian_log_density, keep_seen, sum_last
from ..tensors.pytree import requires_grad, unbroadcast
from ..tensors.torch_compat import given_probs, mask_of
from ..tensors.weights import NEG_INF, log_sum
from . import counts
from .families import has_custom_log_prob, pyro_family
from .point_masses import (
    DOMINANT_MASS,
    WIDTH,
    PointMassRule,
    find_point_masses,
    is_delta,
    with_spread,
)
from .safe_grad import nan_safe_gradients
from .safe_log import safe_log
from .supports import confine, support_of

_GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)

_SMALL: ContextVar[Tensor | None] = ContextVar("small", default=None)


def log_density(
    distribution: Distribution,
    value: Tensor,
    seen: Tensor | None = None,
    atoms: PointMassRule | None = None,
) -> Tensor:
    """The log density of the coordinates of `value` that `seen` marks (all, by default).

    The result broadcasts to the batch shape, and may be smaller. Unseen coordinates must be finite.
    `atoms` says how to weigh a coordinate with no spread. Without it, that gives NaN.
    """
    composite = _COMPOSITES.get(type(distribution).log_prob) or _COMPOSITES.get(
        pyro_family(distribution)
    )
    if composite is not None:
        return composite(distribution, value, seen, atoms)
    if seen is None:
        return (
            _plain(distribution, value)
            if atoms is None
            else _with_atoms(distribution, value, atoms)
        )
    if isinstance(distribution, _GAUSSIANS):
        return _gaussian_marginal(distribution, value, seen)
    whole = _sum_right(~seen, len(distribution.event_shape)) == 0
    return torch.where(whole, _plain(distribution, value), 0.0)


def has_marginals(distribution: Any) -> bool:
    """Whether `log_density` can leave out some coordinates of an event and keep others."""
    method = type(distribution).log_prob
    if math.prod(distribution.event_shape) == 1 or isinstance(distribution, _GAUSSIANS):
        return True
    if method is dist.Independent.log_prob or mask_of(distribution) is not None:
        return has_marginals(distribution.base_dist)
    if method is dist.MixtureSameFamily.log_prob:
        return has_marginals(distribution.component_distribution)
    if method is dist.TransformedDistribution.log_prob:
        elementwise = all(part.domain.event_dim == 0 for part in _parts(distribution.transforms))
        return elementwise and has_marginals(distribution.base_dist)
    return False


@contextmanager
def assume_small_counts(value: Tensor | None) -> Iterator[None]:
    """A block in which this very tensor is taken to be at most `counts.FEW_COUNTS`."""
    token = _SMALL.set(value)
    try:
        yield
    finally:
        _SMALL.reset(token)


def _plain(distribution: Distribution, value: Tensor) -> Tensor:
    if (
        isinstance(distribution, dist.Normal)
        and type(distribution).log_prob is dist.Normal.log_prob
    ):
        return _normal(value - unbroadcast(distribution.loc), unbroadcast(distribution.scale))
    formula = _formula(distribution)
    if formula is counts.poisson and value is _SMALL.get():
        formula = counts.poisson_of_few
    value, penalty = confine(support_of(distribution), value)
    with nan_safe_gradients(
        has_custom_log_prob(distribution)
        and torch.is_grad_enabled()
        and requires_grad((distribution, value))
    ):
        result = formula(distribution, value)
    return result if penalty is None else result + penalty


def _formula(distribution: Distribution) -> Callable[..., Tensor]:
    """Ours for a family as PyTorch or Pyro ships it; `log_prob` for anything else."""
    method = type(distribution).log_prob
    if method.__module__ in ("pyro.distributions.torch", *_FAMILY_MODULES):
        for family, formula in _FAMILIES.items():
            if isinstance(distribution, family):
                return formula
    return _PYRO_FAMILIES.get(pyro_family(distribution), method)


def _with_atoms(distribution: Distribution, value: Tensor, atoms: PointMassRule) -> Tensor:
    if is_delta(distribution):
        return _delta(distribution, value, atoms)
    if (found := find_point_masses(distribution)) is None:
        return _plain(distribution, value)
    is_atom, place = found
    if (
        isinstance(distribution, dist.Normal)
        and type(distribution).log_prob is dist.Normal.log_prob
    ):
        scale = torch.where(is_atom, WIDTH, unbroadcast(distribution.scale))
        return _normal(atoms.miss(value, unbroadcast(place), is_atom), scale, atoms.lift(is_atom))
    if isinstance(distribution, dist.MultivariateNormal):
        if has_custom_log_prob(distribution):
            return _plain(distribution, value)
        factor = unbroadcast(distribution.scale_tril, 2) + torch.diag_embed(
            torch.where(is_atom, WIDTH, 0.0)
        )
        gap = atoms.miss(value, place, is_atom)
        return gaussian_log_density(gap, factor) + atoms.lift(is_atom).sum(-1)
    usual = _plain(with_spread(distribution, is_atom), value)
    hit = atoms.log_density(value.where(is_atom, place), place, is_atom)
    return torch.where(is_atom, hit, usual)


def _delta(distribution: Any, value: Tensor, atoms: PointMassRule) -> Tensor:
    terms = atoms.log_density(
        value, distribution.v, torch.ones((), dtype=torch.bool, device=value.device)
    )
    return _sum_right(terms, len(distribution.event_shape)) + distribution.log_density


def _normal(gap: Tensor, scale: Tensor, plus: Tensor | None = None) -> Tensor:
    white = gap / scale
    peak = torch.rsub(scale.log(), -HALF_LOG_TWO_PI)
    return torch.addcmul(peak if plus is None else peak + plus, white, white, value=-0.5)


def _multivariate_normal(distribution: dist.MultivariateNormal, value: Tensor) -> Tensor:
    return gaussian_log_density(value - distribution.loc, unbroadcast(distribution.scale_tril, 2))


def _gaussian_marginal(
    distribution: dist.MultivariateNormal | dist.LowRankMultivariateNormal,
    value: Tensor,
    seen: Tensor,
) -> Tensor:
    factor = cholesky(keep_seen(unbroadcast(distribution.covariance_matrix, 2), seen))
    padded = gaussian_log_density(torch.where(seen, value - distribution.loc, 0.0), factor)
    marginal = padded + HALF_LOG_TWO_PI * (~seen).sum(-1).to(padded.dtype)
    return torch.where(seen.any(-1), marginal, 0.0)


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
        log_shut, log_open = safe_log(gate), safe_log(1 - gate)
    else:
        log_shut, log_open = logsigmoid(gate), logsigmoid(-gate)
    drawn = log_open + log_density(distribution.base_dist, value)
    shut = torch.where(value == 0, log_shut, NEG_INF)
    neither = (drawn == NEG_INF) & (shut == NEG_INF)  # There `logaddexp` has no gradient.
    return torch.where(neither, NEG_INF, torch.logaddexp(drawn.where(~neither, 0.0), shut))


def _extended(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For Pyro's binomial laws that take any whole number, as a value or as a total."""

    def extended(distribution: dist.Binomial, value: Tensor) -> Tensor:
        value, penalty = confine(constraints.integer_interval(0, distribution.total_count), value)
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


def _either(
    distribution: Any, value: Tensor, seen: Tensor | None, atoms: PointMassRule | None
) -> Tensor:
    off, on = (
        log_density(x, value, seen, atoms)
        for x in (distribution.component0, distribution.component1)
    )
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
    if atoms is not None and not is_delta(components):  # An atom may stand beside a density.
        atoms = atoms._replace(height=DOMINANT_MASS.height)
    parts = log_density(components, value.unsqueeze(dim), seen, atoms)
    probs = given_probs(distribution.mixture_distribution)
    shares = distribution.mixture_distribution.logits if probs is None else safe_log(probs)
    return log_sum((parts + shares).movedim(-1, 0))


def _transformed(
    distribution: dist.TransformedDistribution,
    value: Tensor,
    seen: Tensor | None,
    atoms: PointMassRule | None,
) -> Tensor:
    dims = len(distribution.event_shape)
    if seen is not None and not has_marginals(distribution):
        whole = _sum_right(~seen, dims) == 0
        return torch.where(whole, _transformed(distribution, value, None, atoms), 0.0)
    total: Tensor | float = 0.0
    for transform in reversed(list(_parts(distribution.transforms))):
        value, penalty = confine(transform.codomain, value)
        inverse = transform.inv(value)
        change = -transform.log_abs_det_jacobian(inverse, value)
        change = change if penalty is None else change + penalty
        change = change if seen is None else torch.where(seen, change, 0.0)
        total = total + _sum_right(change, dims - transform.codomain.event_dim)
        dims += transform.domain.event_dim - transform.codomain.event_dim
        value = inverse
    atoms = None if atoms is None else atoms._replace(rounded=True, mapped=True)
    base = log_density(distribution.base_dist, value, seen, atoms)
    return total + _sum_right(base, dims - len(distribution.base_dist.event_shape))


def _parts(transforms: list[Transform]) -> Iterator[Transform]:
    for transform in transforms:
        if isinstance(transform, dist.ComposeTransform):
            yield from _parts(transform.parts)
        else:
            yield transform


def _sum_right(terms: Tensor, dims: int, distribution: Distribution | None = None) -> Tensor:
    """Sum the last `dims` dimensions, at the full size of `distribution`'s event if given."""
    if not dims:
        return terms
    if distribution is not None and terms.shape[-dims:] != distribution.event_shape[:dims]:
        terms = terms + terms.new_zeros(distribution.event_shape[:dims])
    return sum_last(terms) if dims == 1 else terms.sum(tuple(range(-dims, 0)))


_FAMILIES: dict[type, Callable[..., Tensor]] = {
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
_FAMILY_MODULES = tuple(family.__module__ for family in _FAMILIES)

_PYRO_FAMILIES: dict[str | None, Callable[..., Tensor]] = {
    "GammaPoisson": counts.gamma_poisson,
    "BetaBinomial": counts.beta_binomial,
    "DirichletMultinomial": counts.dirichlet_multinomial,
    "ExtendedBinomial": _extended(counts.binomial),
    "ExtendedBetaBinomial": _extended(counts.beta_binomial),
    "ZeroInflatedDistribution": _zero_inflated,
}

# Keyed by method or by `pyro_family`, so that a subclass with a density of its own keeps it.
_COMPOSITES: dict[object, Callable[..., Tensor]] = {
    dist.Independent.log_prob: _independent,
    dist.MixtureSameFamily.log_prob: _mixture,
    dist.TransformedDistribution.log_prob: _transformed,
    "MaskedDistribution": _masked,
    "ExpandedDistribution": _expanded,
    "MaskedMixture": _either,
}
