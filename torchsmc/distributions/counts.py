"""Log densities of count, gamma and beta distributions that stay accurate at large values.

For a count of a million, each term of k log(m) - m - log(k!) is so large that float32 keeps no
digit of their sum. The terms that cancel are therefore combined analytically:

    log Poisson(k; m) = -deviance(k, m) - remainder(k)
    deviance(k, m) = k log(k / m) + m - k
    remainder(k) = log(k!) - k log(k) + k

The other families are written as ratios of Poisson densities.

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
from ..tensors.shapes import unbroadcast
from ..tensors.torch_compat import given_probs
from ..tensors.weights import NEG_INF

SMALL_COUNT = 200
"""Up to this count, the direct Poisson formula is accurate to four decimals in float32."""

_MAX_LOGIT = 60.0  # Beyond this a probability may underflow, and its log is linear in the logit.
_LARGE_SHAPE = 100.0  # Below this, PyTorch's own gamma and beta densities are accurate enough.


class PyroCompound(Protocol):
    """The parameters of Pyro's compound distributions. Each distribution has some of them."""

    concentration: Tensor
    concentration0: Tensor
    concentration1: Tensor
    rate: Tensor
    total_count: Tensor


def safe_log(value: Tensor) -> Tensor:
    """Return the logarithm, with a finite gradient at zero."""
    if not value.requires_grad:
        return value.log()
    zero = value == 0
    return torch.where(zero, NEG_INF, torch.where(zero, 1.0, value).log())


def log_power(number: Tensor, log_value: Tensor) -> Tensor:
    """Return `number * log_value`, the log of a power, with 0 times -inf defined as 0."""
    if not number.requires_grad:
        return number * log_value.clamp(min=torch.where(number == 0, 0.0, NEG_INF))
    zero = log_value == NEG_INF
    return torch.where(zero & (number != 0), NEG_INF, number * torch.where(zero, 0.0, log_value))


def poisson(distribution: dist.Poisson, value: Tensor) -> Tensor:
    """Return log Poisson(k; m)."""
    count = value.to(distribution.rate.dtype)
    return _minus_deviance(count, unbroadcast(distribution.rate), -_remainder(count))


def poisson_small_counts(distribution: dist.Poisson, value: Tensor) -> Tensor:
    """Return log Poisson(k; m) by the direct formula, for counts up to `SMALL_COUNT`.

    Only the log of the rate itself is needed, so no logarithm is left to compute for a log link.
    """
    count, mean = value.to(distribution.rate.dtype), unbroadcast(distribution.rate)
    return log_power(count, safe_log(mean)) - mean - (count + 1).lgamma()


def bernoulli(distribution: dist.Bernoulli, value: Tensor) -> Tensor:
    """Return the Bernoulli log density, which is exact at p = 0 and p = 1."""
    log_p, log_q = log_probabilities(distribution)
    return log_power(value, log_p) + log_power(1 - value, log_q)


def geometric(distribution: dist.Geometric, value: Tensor) -> Tensor:
    """Return the log probability of `value` failures before the first success."""
    log_p, log_q = log_probabilities(distribution)
    return log_p + log_power(value, log_q)


def binomial(distribution: dist.Binomial, value: Tensor) -> Tensor:
    """Return the binomial log density, as Poisson(k; n p) Poisson(n - k; n q) / Poisson(n; n)."""
    total = unbroadcast(distribution.total_count)
    successes = value.to(total.dtype)
    return _log_binomial_of(distribution, successes, total - successes, total)


def negative_binomial(distribution: dist.NegativeBinomial, value: Tensor) -> Tensor:
    """Return the negative binomial log density, as Binomial(k; k + r, p) r / (k + r)."""
    size = unbroadcast(distribution.total_count)
    count = value.to(size.dtype)
    return _log_binomial_of(distribution, count, size, count + size) + _log_size_ratio(size, count)


def gamma_poisson(distribution: PyroCompound, value: Tensor) -> Tensor:
    """Return the gamma-Poisson log density, as a negative binomial.

    With an infinite rate or a concentration of zero, the count is zero with probability 1.
    """
    size = unbroadcast(distribution.concentration)
    is_surely_zero = (size == 0) | (distribution.rate == torch.inf)
    rate = torch.where(is_surely_zero, 1.0, distribution.rate)
    p = (1 + rate).reciprocal()
    usual = _log_negative_binomial(value.to(size.dtype), size, p, rate * p)
    return torch.where(is_surely_zero, torch.where(value == 0, 0.0, NEG_INF), usual)


def multinomial(distribution: dist.Multinomial, value: Tensor) -> Tensor:
    """Return the multinomial log density, as prod_i Poisson(k_i; n p_i) / Poisson(n; n)."""
    logits = unbroadcast(distribution.logits, 1)
    counts = value.to(logits.dtype)
    total = counts.sum(-1)
    probs = torch.where(
        logits < -_MAX_LOGIT, math.exp(-_MAX_LOGIT), unbroadcast(distribution.probs, 1)
    )
    cells = _minus_deviance(counts, total[..., None] * probs, _clamp_correction(counts, logits))
    return cells.sum(-1) + (_remainder(total) - _remainder(counts).sum(-1))


def beta_binomial(distribution: PyroCompound, value: Tensor) -> Tensor:
    """Return the beta-binomial log density, as a Dirichlet-multinomial with two categories."""
    a = unbroadcast(distribution.concentration1)
    b = unbroadcast(distribution.concentration0)
    total = unbroadcast(distribution.total_count).to(a.dtype)
    count = value.to(a.dtype)
    p, q = _proportions(total, a + b)
    cells = _log_negative_binomial(count, a, p, q) + _log_negative_binomial(total - count, b, p, q)
    return cells - _log_negative_binomial(total, a + b, p, q)


def dirichlet_multinomial(distribution: PyroCompound, value: Tensor) -> Tensor:
    """Return the Dirichlet-multinomial log density, as negative binomials given their sum.

    Any success probability p gives the same density. The p used here loses the least to rounding.
    """
    sizes = unbroadcast(distribution.concentration, 1)
    counts = value.to(sizes.dtype)
    total = counts.sum(-1)
    size = sizes.sum(-1)
    p, q = _proportions(total, size)
    cells = _log_negative_binomial(counts, sizes, p[..., None], q[..., None])
    return cells.sum(-1) - _log_negative_binomial(total, size, p, q)


def gamma(distribution: dist.Gamma, value: Tensor) -> Tensor:
    """Return the gamma log density. For a large shape a, use Poisson(a; b x) a / x."""
    shape = unbroadcast(distribution.concentration)
    inside = value > 0
    x = torch.where(inside, value, 1.0)
    a = shape.clamp(min=_LARGE_SHAPE)
    log_a = a.log()
    mean = unbroadcast(distribution.rate) * x
    large = _minus_deviance(a, mean, log_a - _stirling_remainder(a, log_a)) - x.log()
    return torch.where((shape > _LARGE_SHAPE) & inside, large, distribution.log_prob(value))


def beta(distribution: dist.Beta, value: Tensor) -> Tensor:
    """Return the beta log density.

    For a large a + b, use Binomial(a; a + b, x) a b / ((a + b) x (1 - x)).
    """
    a = unbroadcast(distribution.concentration1)
    b = unbroadcast(distribution.concentration0)
    inside = (value > 0) & (value < 1)
    x = torch.where(inside, value, 0.5)
    large = _log_binomial(a, b, a + b, x, 1 - x) + (a / (a + b) * b).log() - (x * (1 - x)).log()
    return torch.where((a + b > _LARGE_SHAPE) & inside, large, distribution.log_prob(value))


def dirichlet(distribution: dist.Dirichlet, value: Tensor) -> Tensor:
    """Return the Dirichlet log density. For a large concentration, use gammas given their sum."""
    shapes = unbroadcast(distribution.concentration, 1)
    total = shapes.sum(-1)
    inside = (value > 0).all(-1)
    x = torch.where(inside[..., None], value, 1.0)
    means = total[..., None] * x
    cells = _minus_deviance(shapes, means, shapes.log() - _remainder(shapes)) - x.log()
    large = cells.sum(-1) + _remainder(total) - total.log()
    return torch.where((total > _LARGE_SHAPE) & inside, large, distribution.log_prob(value))


def _minus_deviance(count: Tensor, mean: Tensor, plus: Tensor) -> Tensor:
    """Return `plus` - deviance(k, m). For k below 1, the logarithm uses 1 in place of k.

    Both terms of the deviance are computed from one rounded ratio, so that its rounding cancels.
    """
    small = count < 1
    at_least_one = torch.where(small, 1.0, count)
    ratio = mean / at_least_one
    excess = ratio - torch.where(small, count, 1.0)
    return torch.addcmul(plus, -at_least_one, excess) + log_power(count, safe_log(ratio))


def _remainder(count: Tensor) -> Tensor:
    """Return log(k!) - k log(k) + k. For k below 1, log(k) is replaced by 0."""
    # From this count on, Stirling's series is exact to the precision of the dtype.
    series_start = 200 if count.dtype == torch.float64 else 10
    at_least_one = torch.where(count < 1, 1.0, count)
    log = at_least_one.log()
    is_small = count < series_start
    small_count = torch.where(is_small, count, series_start)
    direct = torch.addcmul((small_count + 1).lgamma(), small_count, 1 - log)
    return torch.where(is_small, direct, _stirling_remainder(at_least_one, log))


def _stirling_remainder(count: Tensor, log: Tensor) -> Tensor:
    """Return `_remainder` of a large count by Stirling's series, given the count's logarithm."""
    inverse = count.reciprocal()
    series = inverse * (inverse * inverse * (-1 / 360) + 1 / 12)
    return torch.add(series + HALF_LOG_TWO_PI, log, alpha=0.5)


def _log_binomial(
    successes: Tensor, failures: Tensor, total: Tensor, p: Tensor, q: Tensor
) -> Tensor:
    """Return the binomial log density, for counts that need not be integers."""
    # The ratio of Poisson densities is the same for any mean of the total.
    mean_total = torch.where(total < 1, 1.0, total)
    remainders = _remainder(total) - _remainder(failures) - _remainder(successes)
    remainders = remainders + (mean_total - total)
    mean_successes = mean_total * p
    other_terms = _minus_deviance(failures, mean_total * q, remainders)
    return _minus_deviance(successes, mean_successes, other_terms)


def _log_negative_binomial(count: Tensor, size: Tensor, p: Tensor, q: Tensor) -> Tensor:
    """Return the negative binomial log density."""
    return _log_binomial(count, size, count + size, p, q) + _log_size_ratio(size, count)


def _log_size_ratio(size: Tensor, count: Tensor) -> Tensor:
    """Return log(r / (r + k)), which is 0 at k = 0 whatever r is."""
    size = torch.where(count == 0, 1.0, size)
    return safe_log(size / (size + count))


def _proportions(count: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    total = count + size
    return (count / total).detach(), (size / total).detach()


def _log_binomial_of(
    distribution: dist.Binomial | dist.NegativeBinomial,
    successes: Tensor,
    failures: Tensor,
    total: Tensor,
) -> Tensor:
    """Return `_log_binomial` with the `probs` or the `logits` that `distribution` was given."""
    if (probs := given_probs(distribution)) is not None:
        p = unbroadcast(probs)
        return _log_binomial(successes, failures, total, p, 1 - p)
    logits = unbroadcast(distribution.logits)
    clamped = torch.where(logits.abs() > _MAX_LOGIT, _MAX_LOGIT * logits.sign(), logits)
    correction = _clamp_correction(successes, logits) + _clamp_correction(failures, -logits)
    p, q = clamped.sigmoid(), (-clamped).sigmoid()
    return _log_binomial(successes, failures, total, p, q) + correction


def _clamp_correction(count: Tensor, logits: Tensor) -> Tensor:
    """Return the term that a log density loses when `logits` are clamped at -`_MAX_LOGIT`."""
    return log_power(count, torch.where(logits < -_MAX_LOGIT, logits + _MAX_LOGIT, 0.0))


def log_probabilities(
    distribution: dist.Bernoulli | dist.Binomial | dist.Geometric,
) -> tuple[Tensor, Tensor]:
    """Return log(p) and log(1 - p), with finite gradients at p = 0 and p = 1."""
    probs = given_probs(distribution)
    if probs is None:
        logits = unbroadcast(distribution.logits)
        return logsigmoid(logits), logsigmoid(-logits)
    probs = unbroadcast(probs)
    sure = probs == 1
    return safe_log(probs), torch.where(sure, NEG_INF, torch.where(sure, 0.0, -probs).log1p())
