"""Special functions, as formulas on terms in float64."""

import math
from collections.abc import Sequence

from ...errors import Unsupported
from ..terms import Term

INF = math.inf
NAN = math.nan
ROOT_HALF = math.sqrt(0.5)


def normal_quantile(p: Term) -> Term:
    """Return the standard normal quantile.

    It starts from formula 26.2.23 of Abramowitz and Stegun, and takes two steps of Halley's method.
    """
    p = p.to(True)
    tail = p.minimum(1 - p)
    t = (-2 * tail.log()).sqrt()
    z = (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    ) - t
    for _ in range(2):
        step = (0.5 * (-z * ROOT_HALF).erfc() - tail) * math.sqrt(2 * math.pi) * (z * z / 2).exp()
        z = z - step / (1 + z * step / 2)
    return tail.eq(0).where(INF, p.eq(0.5).where(0, z)).copysign(p - 0.5)


def polygamma(order: int, x: Term) -> Term:
    """Return the digamma (order 0) or trigamma (order 1) function.

    A negative argument is reflected. The recurrence then raises it by ten, where the asymptotic
    series is accurate.
    """
    if order > 1:
        raise Unsupported("the model uses polygamma of an order above 1")
    x = x.to(True)
    z = (x < 0).where(1 - x, x)
    angle = math.pi * (x - x.round())
    v = 1 / (z + 10)
    series = sum(
        bernoulli / (1 if order else 2 * k) * math.prod([v * v] * (k - 1), start=v * v)
        for k, bernoulli in enumerate((1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730), 1)
    )
    if order:
        value = v * (1 + v / 2 + series) + sum(1 / ((z + k) * (z + k)) for k in range(10))
        return (x < 0).where(math.pi**2 / (angle.sin() * angle.sin()) - value, value)
    value = -v.log() - v / 2 - series - sum(1 / (z + k) for k in range(10))
    return (x < 0).where(angle.eq(0).where(NAN, value - math.pi * angle.cos() / angle.sin()), value)


def log_normal_cdf(x: Term) -> Term:
    """Return the log of the normal CDF, below -20 by the asymptotic series of Mills's ratio."""
    x = x.to(True)
    tail = (abs(x) * ROOT_HALF).erfc() / 2
    series = _series(-1 / (x * x), [2 * k - 1 for k in range(1, 8)])
    far = (series / -x).log() - x * x / 2 - math.log(2 * math.pi) / 2
    return (x > 0).where((-tail).log1p(), (x < -20).where(far, tail.log()))


def scaled_bessel(order: int, x: Term) -> Term:
    """Return I_0 or I_1 times exp(-|x|), by the power series below 20 and asymptotically above."""
    size = abs(x.to(True))
    near = _series(size * size / 4, [1 / (k * (k + order)) for k in range(1, 36)]) * (-size).exp()
    ratios = [((2 * k - 1) ** 2 - 4 * order) / (8 * k) for k in range(1, 18)]
    far = _series(1 / size, ratios) / (2 * math.pi * size).sqrt()
    value = (size < 20).where(near * size / 2 if order else near, far)
    return value.copysign(x) if order else value


def _series(x: Term, ratios: Sequence[float]) -> Term:
    """Return 1 + a x + a b x^2 + ..., for the ratios a, b, ..."""
    rest = x.builder.number(1, x.is_f64)
    for ratio in reversed(ratios):
        rest = 1 + rest * x * ratio
    return rest
