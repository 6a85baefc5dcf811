"""Distribution functions, which PyTorch lacks for counts, Student's t and vectors."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributions as dist
from torch import Tensor

from .families import (
    GAUSSIANS,
    family_of,
    inner_distributions,
    is_distribution,
    pyro_family,
    unwrap,
)

_MAX_TERMS = 500  # Of a continued fraction, which needs about the root of its larger parameter.


def marginal_cdf(distribution: object, value: Tensor, uniform: Tensor) -> Tensor | None:
    """Return P(Y < value) + uniform P(Y = value) for each coordinate, or None if it is not known.

    The result has the dtype of `value`. Only float64 resolves the upper tail.
    """
    if not is_distribution(distribution):
        return None
    base: Any = unwrap(distribution).base
    family = family_of(base)
    if at_most := _COUNTS.get(pyro_family(base) or family):
        below = torch.where(value > 0, at_most(base, (value - 1).clamp(min=0)), 0.0)
        return below.lerp(torch.where(value < 0, 0.0, at_most(base, value.clamp(min=0))), uniform)
    if family in GAUSSIANS:
        return _normal(value - base.mean, base.stddev)
    if family is dist.Normal:
        return _normal(value - base.loc, base.scale)
    if family is dist.StudentT:
        z, df = (value - base.loc) / base.scale, base.df.to(value)
        tail = _incomplete_beta(df / 2, torch.full_like(df, 0.5), df / (df + z * z)) / 2
        return torch.where(z < 0, tail, 1 - tail)
    if base.event_shape or _inherits_cdf(base):
        return None
    try:
        return None if base.support.is_discrete else base.cdf(value).clamp(0, 1)
    except NotImplementedError:
        return None


def _inherits_cdf(distribution: dist.Distribution) -> bool:
    """Return whether this or a component replaces the density, but keeps the old one's `cdf`."""
    family, source = family_of(distribution), family_of(distribution, "cdf")
    if source is not dist.Distribution and not (family and source and issubclass(source, family)):
        return True
    return any(map(_inherits_cdf, inner_distributions(distribution)))


def _normal(error: Tensor, scale: Tensor) -> Tensor:
    return (error * -(0.5**0.5) / scale).erfc_().div_(2)


def _poisson(distribution: dist.Poisson, count: Tensor) -> Tensor:
    return torch.special.gammaincc(count + 1, distribution.rate.to(count))


def _binomial(distribution: dist.Binomial, count: Tensor) -> Tensor:
    failures = distribution.total_count - count
    at_most = _incomplete_beta(failures.clamp(min=1), count + 1, 1 - distribution.probs.to(count))
    return at_most.where(failures > 0, 1.0)


def _negative_binomial(distribution: dist.NegativeBinomial, count: Tensor) -> Tensor:
    probs = distribution.logits.to(count).neg().sigmoid()
    return _incomplete_beta(distribution.total_count.to(count), count + 1, probs)


def _gamma_poisson(distribution: Any, count: Tensor) -> Tensor:
    probs = distribution.rate.to(count).log().sigmoid()
    return _incomplete_beta(distribution.concentration.to(count), count + 1, probs)


def _incomplete_beta(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """Return the regularised incomplete beta function, by its continued fraction.

    The fraction converges fast below the mean, and a symmetry gives the values above it.
    """
    log_beta = a.lgamma() + b.lgamma() - (a + b).lgamma()
    front = (a.xlogy(x) + torch.special.xlog1py(b, -x) - log_beta).exp()
    is_above = x > (a + 1) / (a + b + 2)
    a, b, x = b.where(is_above, a), a.where(is_above, b), (1 - x).where(is_above, x)
    d = 1 / (1 - (a + b) * x / (a + 1))
    c, fraction = torch.ones_like(d), d
    for m in range(1, _MAX_TERMS):  # Lentz's method: `c` and `d` are ratios of successive terms.
        scale, before = x / (a + 2 * m), fraction
        even = scale * m * (b - m) / (a + 2 * m - 1)
        odd = -scale * (a + m) * (a + b + m) / (a + 2 * m + 1)
        for term in (even, odd):
            c, d = 1 + term / c, 1 / (1 + term * d)
            fraction = fraction * c * d
        if not ((fraction / before - 1).abs() > 1e-5).any():
            break
    tail = front * fraction / a
    return (1 - tail).where(is_above, tail)


# Pyro's classes go by name, so that Pyro need not be imported.
_COUNTS: dict[object, Callable[[Any, Tensor], Tensor]] = {
    dist.Poisson: _poisson,
    "Poisson": _poisson,
    dist.Binomial: _binomial,
    "Binomial": _binomial,
    dist.NegativeBinomial: _negative_binomial,
    "GammaPoisson": _gamma_poisson,
}
