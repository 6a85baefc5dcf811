"""Exact Poisson and binomial draws: by a search from zero, or for a large mean by rejection.

An attempt is first made in float32, which is three times as quick, with a bound on its rounding.
Where that could change the outcome, the same attempt is made again in float64.
"""

import math
from collections.abc import Callable
from functools import partial

from .elementary import INF, exp, log1p, log_normal, stirling_rest
from .samplers import Bits, uniform
from .vectors import F32, F64, Operand, Variable, Vector, amended, repeat

_SMALL_MEAN = 24
_LONGEST_SEARCH = 120  # Beyond it lies less than 2^-100, so only rounding gets that far.
_REJECTED, _UNSURE = -1.0, -2.0
_ROUNDING = 2.0**-22  # Two ulps of a float32.


def poisson(bits: Bits, rate: Vector) -> tuple[Vector, Vector]:
    """A large rate takes PTRS (Hörmann, 1993)."""
    small, large = (rate >= 0) & (rate < _SMALL_MEAN), (rate >= _SMALL_MEAN) & (rate < INF)

    def searched(u: Vector, v: Vector, rate: Vector) -> Vector:
        return _search(u, small, rate, lambda: (exp(-rate), rate, 0))

    def transformed(u: Vector, v: Vector, rate: Vector) -> Vector:
        b = rate.builtin("sqrt").fma(2.53, 0.931)
        k, slope, is_clear = _candidate(u, b.fma(0.02483, -0.059), b, rate + 0.43)
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / slope
        # With Stirling's formula for k!, what would cancel is taken out by hand.
        j = k.at_least(0) + 1
        density = (j - rate) - j * log1p((j - rate) / rate) - _factorial_rest(j)
        density = exp(density) * (j / (2 * math.pi)).builtin("sqrt") / rate
        return _judged(k, k >= 0, v, hat, density, abs(j - rate), is_clear)

    value = _attempt(bits, [(small, searched), (large, transformed)], rate)
    return value, value != _REJECTED


def binomial(bits: Bits, count: Vector, chance: Vector) -> tuple[Vector, Vector]:
    """A large mean takes BTRS (Hörmann, 1993).

    As in PyTorch, a count below 0 acts as 0, and a chance beyond 0 or 1 as that bound.
    """
    count = count.at_least(0)
    flipped = chance > 0.5
    n, p = count.builtin("floor"), flipped.where(1 - chance, chance).at_least(0)
    small, large = n * p < _SMALL_MEAN, (n * p >= _SMALL_MEAN) & (n * p < INF)

    def searched(u: Vector, v: Vector, n: Vector, p: Vector) -> Vector:
        k = _search(
            u, small, n * p, lambda: (exp(n * log1p(-p)), (n + 1) * p / (1 - p), p / (1 - p))
        )
        return (k > n).where(_REJECTED if k.is_wide else _UNSURE, k)

    def transformed(u: Vector, v: Vector, n: Vector, p: Vector) -> Vector:
        spread = (n * p * (1 - p)).builtin("sqrt")
        b = spread.fma(2.53, 1.15)
        k, slope, is_clear = _candidate(u, b.fma(0.0248, p.fma(0.01, -0.0873)), b, n.fma(p, 0.5))
        hat = v * b.fma(2.83, 5.1) * spread / (b * slope)
        # The density at k over that at the mode, by Stirling's formula for four factorials.
        j, i = k.at_least(0).at_most(n) + 1, ((n + 1) * p).builtin("floor") + 1
        rest_j, rest_i, gap = n + 2 - j, n + 2 - i, j - i
        ratio = gap * log_normal(p * rest_i / (i * (1 - p)))
        ratio -= (j - 0.5) * log1p(gap / i) + (rest_j - 0.5) * log1p(-gap / rest_i)
        ratio += _factorial_rest(i) + _factorial_rest(rest_i)
        ratio -= _factorial_rest(j) + _factorial_rest(rest_j)
        return _judged(k, (k >= 0) & (k <= n), v, hat, exp(ratio), abs(gap), is_clear)

    value = _attempt(bits, [(small, searched), (large, transformed)], n, p)
    return flipped.where(count - value, value), value != _REJECTED


def _attempt(
    bits: Bits, ways: list[tuple[Vector, Callable[..., Vector]]], *parameters: Vector
) -> Vector:
    """Each way serves the lanes of its mask. Float64 extends the uniforms that float32 had."""
    word = bits()

    def made(*given: Vector) -> Vector:
        value = given[0].like(math.nan)
        for mask, way in ways:
            value = amended(value, mask, partial(way, *given))
        return value

    def again() -> Vector:
        more = bits()
        half = 2**32 - 1
        u, v = (word & (half << 32)) | (more >> 32), (word << 32) | (more & half)
        return made(uniform(u), uniform(v), *parameters)

    narrow = (x.to(F32) for x in parameters)
    value = made(uniform(word >> 32, False), uniform(word, False), *narrow)
    return amended(value.to(F64), value == _UNSURE, again)


def _search(
    u: Vector,
    wanted: Vector,
    mean: Vector,
    distribution: Callable[[], tuple[Vector, Vector, Operand]],
) -> Vector:
    """Inverts a law on 0, 1, ... given by p(0), a and b, where p(k) / p(k - 1) = a / k - b."""
    margin = 0 if u.is_wide else 100 * _ROUNDING

    def searched() -> Vector:
        first, above, less = distribution()
        left = Variable(wanted.where(u - first, -1))
        term = Variable(first)
        found = Variable(u.like(0))
        k = Variable(u.lane(0).like(0))
        closest = Variable(abs(left.get()))
        with repeat(u.code, lambda: (left.get() > 0).any() & (k.get() < _LONGEST_SEARCH)):
            for _ in range(3):
                k.set(k.get() + 1)
                found.set(found.get() + (left.get() > 0).to(u.kind))
                term.set(term.get() * above.fma(1 / k.get(), -above.like(less)))
                left.set(left.get() - term.get())
                closest.set(closest.get().at_most(abs(left.get())))
        if u.is_wide:
            return (left.get() > 0).where(_REJECTED, found.get())
        return ((closest.get() > margin) & (left.get() < 0)).where(found.get(), _UNSURE)

    return amended(u.like(0), wanted & ~(u + margin < 1 - mean), searched)  # p(0) >= 1 - mean


def _candidate(u: Vector, a: Vector, b: Vector, centre: Vector) -> tuple[Vector, Vector, Vector]:
    """The transformed uniform, the slope of that map, and whether rounding left its floor alone."""
    inverse = 1 / (0.5 - abs(u - 0.5))
    shift, slope = (2 * a).fma(inverse, b) * (u - 0.5), (a * inverse).fma(inverse, b)
    x = shift + centre
    error = (centre + 2 * abs(shift) + slope) * _ROUNDING
    return x.builtin("floor"), slope, (abs(x - x.builtin("rint")) > error) & (inverse < 1e4)


def _judged(
    k: Vector, inside: Vector, v: Vector, hat: Vector, density: Vector, gap: Vector, clear: Vector
) -> Vector:
    """`k` if it is accepted. The rounding of the density grows with the `gap` from the mode."""
    outcome = (inside & (hat <= density)).where(k, _REJECTED)
    if k.is_wide:
        return outcome
    error = hat * (gap.fma(8 * _ROUNDING, 1e-3) + _ROUNDING / v)
    return (clear & (abs(hat - density) > error)).where(outcome, _UNSURE)


def _factorial_rest(x: Vector) -> Vector:
    """`stirling_rest` at any whole number from 1. In float32 it is within 5e-4."""
    if not x.is_wide:
        return x / (12 * x).fma(x, 0.4)

    def exact() -> Vector:
        value = x.like(0)
        for k in range(1, 10):
            rest = math.lgamma(k) - (k - 0.5) * math.log(k) + k - 0.5 * math.log(2 * math.pi)
            value = (x == k).where(rest, value)
        return value

    return amended(stirling_rest(x), x < 10, exact)
