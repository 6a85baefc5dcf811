"""Densities of counts, and of the gamma and beta laws, that keep their digits at any size.

In k log(m) - m - log(k!), each term of a count of a million is too large for float32 to leave a
digit of their sum. So the terms that cancel are taken together by hand:

    log Poisson(k; m) = -deviance(k, m) - rest(k)

Every other family here is a ratio of Poisson densities.

Reference:
    Loader (2000), Fast and accurate computation of binomial probabilities.
"""

import math
from typing import Protocol

import torch
import torch.distributions as dist
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..tensors.linalg import HALF_LOG_TWO_PI
from ..tensors.pytree import unbroadcast
from ..tensors.torch_compat import given_probs
from ..tensors.weights import NEG_INF
from .safe_log import log_power, safe_log

SMALL_COUNT = 200
"""Up to this count the terms of a Poisson log density leave float32 four decimals."""

_FAR = 60.0  # Beyond this logit a chance may underflow, and its logarithm is a straight line.
_LARGE_SHAPE = 100.0  # Below it, PyTorch's own gamma and beta densities lose little.


class Conjugate(Protocol):
    """The parameters of Pyro's compound laws. Each has some of them."""

    concentration: Tensor
    concentration0: Tensor
    concentration1: Tensor
    rate: Tensor
    total_count: Tensor


def poisson(distribution: dist.Poisson, value: Tensor) -> Tensor:
    """log Poisson(k; m)."""
    count = value.to(distribution.rate.dtype)
    return _closeness(count, unbroadcast(distribution.rate), -_rest(count))


def poisson_of_few(distribution: dist.Poisson, value: Tensor) -> Tensor:
    """The same for counts up to `SMALL_COUNT`, with no logarithm to take of a log link."""
    count, mean = value.to(distribution.rate.dtype), unbroadcast(distribution.rate)
    return log_power(count, safe_log(mean)) - mean - (count + 1).lgamma()


def bernoulli(distribution: dist.Bernoulli, value: Tensor) -> Tensor:
    """It is exact at p = 0 and p = 1."""
    log_p, log_q = _log_chances(distribution)
    return log_power(value, log_p) + log_power(1 - value, log_q)


def geometric(distribution: dist.Geometric, value: Tensor) -> Tensor:
    """That of so many failures before a success."""
    log_p, log_q = _log_chances(distribution)
    return log_p + log_power(value, log_q)


def binomial(distribution: dist.Binomial, value: Tensor) -> Tensor:
    """Poisson(k; n p) Poisson(n - k; n q) / Poisson(n; n)."""
    total = unbroadcast(distribution.total_count)
    successes = value.to(total.dtype)
    return _trials(distribution, successes, total - successes, total)


def negative_binomial(distribution: dist.NegativeBinomial, value: Tensor) -> Tensor:
    """Binomial(k; k + r, p) r / (k + r)."""
    size = unbroadcast(distribution.total_count)
    count = value.to(size.dtype)
    return _trials(distribution, count, size, count + size) + _log_share(size, count)


def gamma_poisson(distribution: Conjugate, value: Tensor) -> Tensor:
    """A negative binomial. An infinite rate or no concentration makes the count zero."""
    size = unbroadcast(distribution.concentration)
    none = (size == 0) | (distribution.rate == torch.inf)
    rate = torch.where(none, 1.0, distribution.rate)
    p = (1 + rate).reciprocal()
    usual = _waiting(value.to(size.dtype), size, p, rate * p)
    return torch.where(none, torch.where(value == 0, 0.0, NEG_INF), usual)


def multinomial(distribution: dist.Multinomial, value: Tensor) -> Tensor:
    """The product of Poisson(k; n p) over the cells, over Poisson(n; n)."""
    logits = unbroadcast(distribution.logits, 1)
    counts = value.to(logits.dtype)
    total = counts.sum(-1)
    chances = torch.where(logits < -_FAR, math.exp(-_FAR), unbroadcast(distribution.probs, 1))
    cells = _closeness(counts, total[..., None] * chances, _beyond(counts, logits))
    return cells.sum(-1) + (_rest(total) - _rest(counts).sum(-1))


def beta_binomial(distribution: Conjugate, value: Tensor) -> Tensor:
    """A Dirichlet-multinomial law of two cells."""
    a = unbroadcast(distribution.concentration1)
    b = unbroadcast(distribution.concentration0)
    total = unbroadcast(distribution.total_count).to(a.dtype)
    count = value.to(a.dtype)
    p, q = _shares(total, a + b)
    cells = _waiting(count, a, p, q) + _waiting(total - count, b, p, q)
    return cells - _waiting(total, a + b, p, q)


def dirichlet_multinomial(distribution: Conjugate, value: Tensor) -> Tensor:
    """Negative binomial cells, given their sum. Every p is right, and this one loses least."""
    sizes = unbroadcast(distribution.concentration, 1)
    counts = value.to(sizes.dtype)
    total = counts.sum(-1)
    size = sizes.sum(-1)
    p, q = _shares(total, size)
    cells = _waiting(counts, sizes, p[..., None], q[..., None])
    return cells.sum(-1) - _waiting(total, size, p, q)


def gamma(distribution: dist.Gamma, value: Tensor) -> Tensor:
    """Poisson(a; b x) a / x, where the shape a is large."""
    shape = unbroadcast(distribution.concentration)
    inside = value > 0
    x = torch.where(inside, value, 1.0)
    a = shape.clamp(min=_LARGE_SHAPE)
    log_a = a.log()
    large = _closeness(a, unbroadcast(distribution.rate) * x, log_a - _stirling(a, log_a)) - x.log()
    return torch.where((shape > _LARGE_SHAPE) & inside, large, distribution.log_prob(value))


def beta(distribution: dist.Beta, value: Tensor) -> Tensor:
    """Binomial(a; a + b, x) a b / ((a + b) x (1 - x)), where a + b is large."""
    a = unbroadcast(distribution.concentration1)
    b = unbroadcast(distribution.concentration0)
    inside = (value > 0) & (value < 1)
    x = torch.where(inside, value, 0.5)
    large = _split(a, b, a + b, x, 1 - x) + (a / (a + b) * b).log() - (x * (1 - x)).log()
    return torch.where((a + b > _LARGE_SHAPE) & inside, large, distribution.log_prob(value))


def dirichlet(distribution: dist.Dirichlet, value: Tensor) -> Tensor:
    """Gamma cells, given their sum, where the sum of the shapes is large."""
    shapes = unbroadcast(distribution.concentration, 1)
    total = shapes.sum(-1)
    inside = (value > 0).all(-1)
    x = torch.where(inside[..., None], value, 1.0)
    cells = _closeness(shapes, total[..., None] * x, shapes.log() - _rest(shapes)) - x.log()
    large = cells.sum(-1) + _rest(total) - total.log()
    return torch.where((total > _LARGE_SHAPE) & inside, large, distribution.log_prob(value))


def _closeness(count: Tensor, mean: Tensor, plus: Tensor) -> Tensor:
    """`plus` less the deviance k log(k / m) + m - k, with 1 in the logarithm for a k below 1.

    Both of its terms are made from one rounded ratio, so that the rounding cancels too.
    """
    small = count < 1
    unit = torch.where(small, 1.0, count)
    ratio = mean / unit
    excess = ratio - torch.where(small, count, 1.0)
    return torch.addcmul(plus, -unit, excess) + log_power(count, safe_log(ratio))


def _rest(count: Tensor) -> Tensor:
    """log(k!) - k log(k) + k, with 1 in the logarithm for a k below 1."""
    least = 200 if count.dtype == torch.float64 else 10  # From here on the series is exact.
    unit = torch.where(count < 1, 1.0, count)
    log = unit.log()
    is_few = count < least
    few = torch.where(is_few, count, least)
    direct = torch.addcmul((few + 1).lgamma(), few, 1 - log)
    return torch.where(is_few, direct, _stirling(unit, log))


def _stirling(count: Tensor, log: Tensor) -> Tensor:
    """`_rest` of a large count, given its logarithm."""
    inverse = count.reciprocal()
    series = inverse * (inverse * inverse * (-1 / 360) + 1 / 12)
    return torch.add(series + HALF_LOG_TWO_PI, log, alpha=0.5)


def _split(successes: Tensor, failures: Tensor, total: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """The binomial log density, for counts that need not be whole."""
    unit = torch.where(total < 1, 1.0, total)  # The Poisson law of the total may have any mean.
    orders = _rest(total) - _rest(failures) - _rest(successes) + (unit - total)
    return _closeness(successes, unit * p, _closeness(failures, unit * q, orders))


def _waiting(count: Tensor, size: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """The negative binomial log density."""
    return _split(count, size, count + size, p, q) + _log_share(size, count)


def _log_share(size: Tensor, count: Tensor) -> Tensor:
    """log(r / (r + k)), which is 0 for a k of 0 whatever r is."""
    size = torch.where(count == 0, 1.0, size)
    return safe_log(size / (size + count))


def _shares(count: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    total = count + size
    return (count / total).detach(), (size / total).detach()


def _trials(
    distribution: dist.Binomial | dist.NegativeBinomial,
    successes: Tensor,
    failures: Tensor,
    total: Tensor,
) -> Tensor:
    """`_split`, by the chance that `distribution` was given."""
    if (probs := given_probs(distribution)) is not None:
        p = unbroadcast(probs)
        return _split(successes, failures, total, p, 1 - p)
    logits = unbroadcast(distribution.logits)
    near = torch.where(logits.abs() > _FAR, _FAR * logits.sign(), logits)
    far = _beyond(successes, logits) + _beyond(failures, -logits)
    return _split(successes, failures, total, near.sigmoid(), (-near).sigmoid()) + far


def _beyond(count: Tensor, logits: Tensor) -> Tensor:
    """What a log density lacks when `logits` are raised to -`_FAR`."""
    return log_power(count, torch.where(logits < -_FAR, logits + _FAR, 0.0))


def _log_chances(distribution: dist.Bernoulli | dist.Geometric) -> tuple[Tensor, Tensor]:
    probs = given_probs(distribution)
    if probs is None:
        logits = unbroadcast(distribution.logits)
        return logsigmoid(logits), logsigmoid(-logits)
    probs = unbroadcast(probs)
    sure = probs == 1
    return safe_log(probs), torch.where(sure, NEG_INF, torch.where(sure, 0.0, -probs).log1p())
