"""Log densities that are -inf outside the support, and marginal over unseen coordinates.

`log_prob` gives neither. With validation off it may return a finite number for an impossible
value, and it clamps probabilities of zero. The common families are also written out here so that
work on a value or parameter shared by all particles is done once.
"""

from collections.abc import Iterator
from typing import Any

import torch
import torch.distributions as dist
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..tensors.context import widest_float
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, gaussian_log_density, keep_seen, sum_last
from ..tensors.private import given_probs, is_gamma_poisson, mask_of
from ..tensors.tree import compact
from ..tensors.weights import NEG_INF, log_sum
from .supports import confine, support_of

_GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)


def log_density(distribution: Any, value: Tensor, seen: Tensor | None = None) -> Tensor:
    """The log density of the coordinates of `value` that `seen` marks (all, by default).

    The result broadcasts to the batch shape, and may be smaller. Unseen coordinates must be finite.
    """
    method = type(distribution).log_prob
    if method in _COMPOSITES:
        return _COMPOSITES[method](distribution, value, seen)
    if (mask := mask_of(distribution)) is not None:
        inner = log_density(distribution.base_dist, value, seen)
        return torch.where(torch.as_tensor(mask, device=inner.device), inner, 0.0)
    if seen is None:
        return _plain(distribution, value)
    if isinstance(distribution, _GAUSSIANS):
        return _gaussian_marginal(distribution, value, seen)
    whole = _sum_right(~seen, len(distribution.event_shape)) == 0
    return torch.where(whole, _plain(distribution, value), 0.0)


def has_marginals(distribution: Any) -> bool:
    """Whether `log_density` can leave out some coordinates of an event and keep others."""
    method = type(distribution).log_prob
    if distribution.event_shape.numel() == 1 or isinstance(distribution, _GAUSSIANS):
        return True
    if method is dist.Independent.log_prob or mask_of(distribution) is not None:
        return has_marginals(distribution.base_dist)
    if method is dist.MixtureSameFamily.log_prob:
        return has_marginals(distribution.component_distribution)
    if method is dist.TransformedDistribution.log_prob:
        elementwise = all(part.domain.event_dim == 0 for part in _parts(distribution.transforms))
        return elementwise and has_marginals(distribution.base_dist)
    return False


def _plain(distribution: Any, value: Tensor) -> Tensor:
    if type(distribution).log_prob is dist.Normal.log_prob:
        return _normal(distribution, value)
    value, penalty = confine(support_of(distribution), value)
    result = _formula(type(distribution))(distribution, value)
    return result if penalty is None else result + penalty


def _formula(kind: Any) -> Any:
    """Ours for a family as PyTorch or Pyro ships it; `log_prob` for anything else."""
    if kind.log_prob.__module__ in ("pyro.distributions.torch", *_FAMILY_MODULES):
        for family, formula in _FAMILIES.items():
            if issubclass(kind, family):
                return formula
    return _gamma_poisson if is_gamma_poisson(kind.log_prob) else kind.log_prob


def _normal(distribution: dist.Normal, value: Tensor) -> Tensor:
    scale = compact(distribution.scale)
    white = (value - compact(distribution.loc)) / scale
    return torch.addcmul(torch.rsub(scale.log(), -HALF_LOG_TWO_PI), white, white, value=-0.5)


def _multivariate_normal(distribution: dist.MultivariateNormal, value: Tensor) -> Tensor:
    return gaussian_log_density(value - distribution.loc, compact(distribution.scale_tril, 2))


def _gaussian_marginal(distribution: Any, value: Tensor, seen: Tensor) -> Tensor:
    factor = cholesky(keep_seen(compact(distribution.covariance_matrix, 2), seen))
    padded = gaussian_log_density(torch.where(seen, value - distribution.loc, 0.0), factor)
    marginal = padded + HALF_LOG_TWO_PI * (~seen).sum(-1).to(padded.dtype)
    return torch.where(seen.any(-1), marginal, 0.0)


def _categorical(distribution: dist.Categorical, value: Tensor) -> Tensor:
    probs = given_probs(distribution)
    table = distribution.logits if probs is None else probs
    index, table = torch.broadcast_tensors(value.long().unsqueeze(-1), table)
    picked = table.gather(-1, index[..., :1]).squeeze(-1)
    return picked if probs is None else _log(picked)


def _poisson(distribution: dist.Poisson, value: Tensor) -> Tensor:
    rate = compact(distribution.rate)
    return _times(value, _log(rate)) - rate - (value + 1).lgamma()


def _bernoulli(distribution: dist.Bernoulli, value: Tensor) -> Tensor:
    return _trials(distribution, value, 1 - value)


def _binomial(distribution: dist.Binomial, value: Tensor) -> Tensor:
    failures = compact(distribution.total_count) - value
    return _trials(distribution, value, failures) + _log_choose(value, failures)


def _negative_binomial(distribution: dist.NegativeBinomial, value: Tensor) -> Tensor:
    failures = compact(distribution.total_count)
    orders = _log_choose(value, torch.where(failures == 0, 0.0, failures - 1))
    impossible = torch.where((failures == 0) & (value > 0), NEG_INF, 0.0)
    return _trials(distribution, value, failures) + orders + impossible


def _gamma_poisson(distribution: Any, value: Tensor) -> Tensor:
    """A mean of zero, from an infinite rate or no concentration, makes the count zero."""
    size, rate = compact(distribution.concentration), distribution.rate
    none = (size == 0) | (rate == torch.inf)
    size, rate = torch.where(none, 1.0, size), torch.where(none, 1.0, rate)
    usual = _log_choose(value, size - 1) - size * rate.reciprocal().log1p() - value * rate.log1p()
    return torch.where(none, torch.where(value == 0, 0.0, NEG_INF), usual)


def _trials(distribution: Any, successes: Tensor, failures: Tensor) -> Tensor:
    """log(p^successes (1 - p)^failures), exact at p = 0 and p = 1."""
    probs = given_probs(distribution)
    if probs is None:
        logits = compact(distribution.logits)
        log_p, log_q = logsigmoid(logits), logsigmoid(-logits)
    else:
        probs = compact(probs)
        sure = probs == 1
        log_p = _log(probs)
        log_q = torch.where(sure, NEG_INF, torch.where(sure, 0.0, -probs).log1p())
    return _times(successes, log_p) + _times(failures, log_q)


def _log_choose(a: Tensor, b: Tensor) -> Tensor:
    """In float32 the three terms of a count of a million would leave no digit of their sum."""
    dtype, wide = torch.result_type(a, b), widest_float(a.device)
    a, b = a.to(wide), b.to(wide)
    total = (a + b + 1).lgamma() - (a + 1).lgamma() - (b + 1).lgamma()
    return total.to(dtype if dtype.is_floating_point else torch.get_default_dtype())


def _log(value: Tensor) -> Tensor:
    """The logarithm, with a finite gradient at zero."""
    if not value.requires_grad:
        return value.log()
    zero = value == 0
    return torch.where(zero, NEG_INF, torch.where(zero, 1.0, value).log())


def _times(number: Tensor, log_value: Tensor) -> Tensor:
    """The product in which 0 times -inf is 0."""
    if not number.requires_grad:
        return number * log_value.clamp(min=torch.where(number == 0, 0.0, NEG_INF))
    zero = log_value == NEG_INF
    return torch.where(zero & (number != 0), NEG_INF, number * torch.where(zero, 0.0, log_value))


def _independent(distribution: dist.Independent, value: Tensor, seen: Tensor | None) -> Tensor:
    dims = distribution.reinterpreted_batch_ndims
    return _sum_right(log_density(distribution.base_dist, value, seen), dims, distribution)


def _mixture(distribution: dist.MixtureSameFamily, value: Tensor, seen: Tensor | None) -> Tensor:
    dim = -1 - len(distribution.event_shape)
    seen = None if seen is None else seen.unsqueeze(dim)
    parts = log_density(distribution.component_distribution, value.unsqueeze(dim), seen)
    probs = given_probs(distribution.mixture_distribution)
    shares = distribution.mixture_distribution.logits if probs is None else _log(probs)
    return log_sum((parts + shares).movedim(-1, 0))


def _transformed(distribution: Any, value: Tensor, seen: Tensor | None) -> Tensor:
    dims = len(distribution.event_shape)
    if seen is not None and not has_marginals(distribution):
        whole = _sum_right(~seen, dims) == 0
        return torch.where(whole, _transformed(distribution, value, None), 0.0)
    total: Any = 0.0
    for transform in reversed(list(_parts(distribution.transforms))):
        value, penalty = confine(transform.codomain, value)
        inverse = transform.inv(value)
        change = -transform.log_abs_det_jacobian(inverse, value)
        change = change if penalty is None else change + penalty
        change = change if seen is None else torch.where(seen, change, 0.0)
        total = total + _sum_right(change, dims - transform.codomain.event_dim)
        dims += transform.domain.event_dim - transform.codomain.event_dim
        value = inverse
    base = distribution.base_dist
    return total + _sum_right(log_density(base, value, seen), dims - len(base.event_shape))


def _parts(transforms: list[Any]) -> Iterator[Any]:
    for transform in transforms:
        if isinstance(transform, dist.ComposeTransform):
            yield from _parts(transform.parts)
        else:
            yield transform


def _sum_right(terms: Tensor, dims: int, distribution: Any = None) -> Tensor:
    """Sum the last `dims` dimensions, at the full size of `distribution`'s event if given."""
    if not dims:
        return terms
    if distribution is not None and terms.shape[-dims:] != distribution.event_shape[:dims]:
        terms = terms + terms.new_zeros(distribution.event_shape[:dims])
    return sum_last(terms) if dims == 1 else terms.sum(tuple(range(-dims, 0)))


_FAMILIES: dict[type, Any] = {
    dist.MultivariateNormal: _multivariate_normal,
    dist.Categorical: _categorical,
    dist.Poisson: _poisson,
    dist.Bernoulli: _bernoulli,
    dist.Binomial: _binomial,
    dist.NegativeBinomial: _negative_binomial,
}
_FAMILY_MODULES = tuple(family.__module__ for family in _FAMILIES)

# Keyed by method, so that a subclass with a density of its own keeps it.
_COMPOSITES: dict[Any, Any] = {
    dist.Independent.log_prob: _independent,
    dist.MixtureSameFamily.log_prob: _mixture,
    dist.TransformedDistribution.log_prob: _transformed,
}
