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
from ..tensors.pytree import compact, requires_grad
from ..tensors.torch_compat import given_probs, mask_of
from ..tensors.weights import NEG_INF, log_sum
from . import counts
from .families import has_own_density, pyro_family
from .point_masses import DOMINANT, WIDTH, Atoms, atoms_of, is_delta, with_spread
from .safe_grad import sparing
from .safe_log import safe_log
from .supports import confine, support_of

_GAUSSIANS = (dist.MultivariateNormal, dist.LowRankMultivariateNormal)

_SMALL: ContextVar[Tensor | None] = ContextVar("small", default=None)


def log_density(
    law: Distribution, value: Tensor, seen: Tensor | None = None, atoms: Atoms | None = None
) -> Tensor:
    """The log density of the coordinates of `value` that `seen` marks (all, by default).

    The result broadcasts to the batch shape, and may be smaller. Unseen coordinates must be finite.
    `atoms` says how to weigh a coordinate with no spread. Without it, that gives NaN.
    """
    composite = _COMPOSITES.get(type(law).log_prob) or _COMPOSITES.get(pyro_family(law))
    if composite is not None:
        return composite(law, value, seen, atoms)
    if seen is None:
        return _plain(law, value) if atoms is None else _with_atoms(law, value, atoms)
    if isinstance(law, _GAUSSIANS):
        return _gaussian_marginal(law, value, seen)
    whole = _sum_right(~seen, len(law.event_shape)) == 0
    return torch.where(whole, _plain(law, value), 0.0)


def has_marginals(law: Any) -> bool:
    """Whether `log_density` can leave out some coordinates of an event and keep others."""
    method = type(law).log_prob
    if math.prod(law.event_shape) == 1 or isinstance(law, _GAUSSIANS):
        return True
    if method is dist.Independent.log_prob or mask_of(law) is not None:
        return has_marginals(law.base_dist)
    if method is dist.MixtureSameFamily.log_prob:
        return has_marginals(law.component_distribution)
    if method is dist.TransformedDistribution.log_prob:
        elementwise = all(part.domain.event_dim == 0 for part in _parts(law.transforms))
        return elementwise and has_marginals(law.base_dist)
    return False


@contextmanager
def known_to_be_small(value: Tensor | None) -> Iterator[None]:
    """A block in which this very tensor is taken to be at most `counts.FEW_COUNTS`."""
    token = _SMALL.set(value)
    try:
        yield
    finally:
        _SMALL.reset(token)


def _plain(law: Distribution, value: Tensor) -> Tensor:
    if isinstance(law, dist.Normal) and type(law).log_prob is dist.Normal.log_prob:
        return _normal(value - compact(law.loc), compact(law.scale))
    formula = _formula(law)
    if formula is counts.poisson and value is _SMALL.get():
        formula = counts.poisson_of_few
    value, penalty = confine(support_of(law), value)
    with sparing(has_own_density(law) and torch.is_grad_enabled() and requires_grad((law, value))):
        result = formula(law, value)
    return result if penalty is None else result + penalty


def _formula(law: Distribution) -> Callable[..., Tensor]:
    """Ours for a family as PyTorch or Pyro ships it; `log_prob` for anything else."""
    method = type(law).log_prob
    if method.__module__ in ("pyro.distributions.torch", *_FAMILY_MODULES):
        for family, formula in _FAMILIES.items():
            if isinstance(law, family):
                return formula
    return _PYRO_FAMILIES.get(pyro_family(law), method)


def _with_atoms(law: Distribution, value: Tensor, atoms: Atoms) -> Tensor:
    if is_delta(law):
        return _delta(law, value, atoms)
    if (found := atoms_of(law)) is None:
        return _plain(law, value)
    is_atom, place = found
    if isinstance(law, dist.Normal) and type(law).log_prob is dist.Normal.log_prob:
        scale = torch.where(is_atom, WIDTH, compact(law.scale))
        return _normal(atoms.miss(value, compact(place), is_atom), scale, atoms.lift(is_atom))
    if isinstance(law, dist.MultivariateNormal):
        if has_own_density(law):
            return _plain(law, value)
        factor = compact(law.scale_tril, 2) + torch.diag_embed(torch.where(is_atom, WIDTH, 0.0))
        gap = atoms.miss(value, place, is_atom)
        return gaussian_log_density(gap, factor) + atoms.lift(is_atom).sum(-1)
    usual = _plain(with_spread(law, is_atom), value)
    hit = atoms.log_density(value.where(is_atom, place), place, is_atom)
    return torch.where(is_atom, hit, usual)


def _delta(law: Any, value: Tensor, atoms: Atoms) -> Tensor:
    terms = atoms.log_density(value, law.v, torch.ones((), dtype=torch.bool, device=value.device))
    return _sum_right(terms, len(law.event_shape)) + law.log_density


def _normal(gap: Tensor, scale: Tensor, plus: Tensor | None = None) -> Tensor:
    white = gap / scale
    peak = torch.rsub(scale.log(), -HALF_LOG_TWO_PI)
    return torch.addcmul(peak if plus is None else peak + plus, white, white, value=-0.5)


def _multivariate_normal(law: dist.MultivariateNormal, value: Tensor) -> Tensor:
    return gaussian_log_density(value - law.loc, compact(law.scale_tril, 2))


def _gaussian_marginal(
    law: dist.MultivariateNormal | dist.LowRankMultivariateNormal, value: Tensor, seen: Tensor
) -> Tensor:
    factor = cholesky(keep_seen(compact(law.covariance_matrix, 2), seen))
    padded = gaussian_log_density(torch.where(seen, value - law.loc, 0.0), factor)
    marginal = padded + HALF_LOG_TWO_PI * (~seen).sum(-1).to(padded.dtype)
    return torch.where(seen.any(-1), marginal, 0.0)


def _categorical(law: dist.Categorical, value: Tensor) -> Tensor:
    probs = given_probs(law)
    table = law.logits if probs is None else probs
    index, table = torch.broadcast_tensors(value.long().unsqueeze(-1), table)
    picked = table.gather(-1, index[..., :1]).squeeze(-1)
    return picked if probs is None else safe_log(picked)


def _zero_inflated(law: Any, value: Tensor) -> Tensor:
    given = next(name for name in vars(law) if name in ("gate", "gate_logits"))
    gate = compact(getattr(law, given))
    if given == "gate":
        log_shut, log_open = safe_log(gate), safe_log(1 - gate)
    else:
        log_shut, log_open = logsigmoid(gate), logsigmoid(-gate)
    drawn = log_open + log_density(law.base_dist, value)
    shut = torch.where(value == 0, log_shut, NEG_INF)
    neither = (drawn == NEG_INF) & (shut == NEG_INF)  # There `logaddexp` has no gradient.
    return torch.where(neither, NEG_INF, torch.logaddexp(drawn.where(~neither, 0.0), shut))


def _extended(formula: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For Pyro's binomial laws that take any whole number, as a value or as a total."""

    def extended(law: dist.Binomial, value: Tensor) -> Tensor:
        value, penalty = confine(constraints.integer_interval(0, law.total_count), value)
        law = copy.copy(law)
        law.total_count = law.total_count.clamp(min=0)
        assert penalty is not None
        return formula(law, value) + penalty

    return extended


def _independent(
    law: dist.Independent, value: Tensor, seen: Tensor | None, atoms: Atoms | None
) -> Tensor:
    dims = law.reinterpreted_batch_ndims
    return _sum_right(log_density(law.base_dist, value, seen, atoms), dims, law)


def _masked(law: Any, value: Tensor, seen: Tensor | None, atoms: Atoms | None) -> Tensor:
    inner = log_density(law.base_dist, value, seen, atoms)
    return torch.where(torch.as_tensor(mask_of(law), device=inner.device), inner, 0.0)


def _expanded(law: Any, value: Tensor, seen: Tensor | None, atoms: Atoms | None) -> Tensor:
    return log_density(law.base_dist, value, seen, atoms)


def _either(law: Any, value: Tensor, seen: Tensor | None, atoms: Atoms | None) -> Tensor:
    off, on = (log_density(x, value, seen, atoms) for x in (law.component0, law.component1))
    return torch.where(law.mask, on, off)


def _mixture(
    law: dist.MixtureSameFamily, value: Tensor, seen: Tensor | None, atoms: Atoms | None
) -> Tensor:
    dim = -1 - len(law.event_shape)
    seen = None if seen is None else seen.unsqueeze(dim)
    components = law.component_distribution
    if atoms is not None and not is_delta(components):  # An atom may stand beside a density.
        atoms = atoms._replace(height=DOMINANT.height)
    parts = log_density(components, value.unsqueeze(dim), seen, atoms)
    probs = given_probs(law.mixture_distribution)
    shares = law.mixture_distribution.logits if probs is None else safe_log(probs)
    return log_sum((parts + shares).movedim(-1, 0))


def _transformed(
    law: dist.TransformedDistribution, value: Tensor, seen: Tensor | None, atoms: Atoms | None
) -> Tensor:
    dims = len(law.event_shape)
    if seen is not None and not has_marginals(law):
        whole = _sum_right(~seen, dims) == 0
        return torch.where(whole, _transformed(law, value, None, atoms), 0.0)
    total: Tensor | float = 0.0
    for transform in reversed(list(_parts(law.transforms))):
        value, penalty = confine(transform.codomain, value)
        inverse = transform.inv(value)
        change = -transform.log_abs_det_jacobian(inverse, value)
        change = change if penalty is None else change + penalty
        change = change if seen is None else torch.where(seen, change, 0.0)
        total = total + _sum_right(change, dims - transform.codomain.event_dim)
        dims += transform.domain.event_dim - transform.codomain.event_dim
        value = inverse
    atoms = None if atoms is None else atoms._replace(rounded=True, mapped=True)
    base = log_density(law.base_dist, value, seen, atoms)
    return total + _sum_right(base, dims - len(law.base_dist.event_shape))


def _parts(transforms: list[Transform]) -> Iterator[Transform]:
    for transform in transforms:
        if isinstance(transform, dist.ComposeTransform):
            yield from _parts(transform.parts)
        else:
            yield transform


def _sum_right(terms: Tensor, dims: int, law: Distribution | None = None) -> Tensor:
    """Sum the last `dims` dimensions, at the full size of `law`'s event if given."""
    if not dims:
        return terms
    if law is not None and terms.shape[-dims:] != law.event_shape[:dims]:
        terms = terms + terms.new_zeros(law.event_shape[:dims])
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
