"""Exact Poisson and binomial draws: by inversion, or for a large mean by transformed rejection.

An attempt is first made in float32, which is three times as fast, with a bound on its rounding
error. Where that error could change the outcome, the same attempt is repeated in float64.
"""

import math
from collections.abc import Callable
from functools import partial

from .elementary import INF, exp, log1p, log_unchecked, stirling_remainder
from .samplers import Bits, uniform
from .vectors import F32, F64, Operand, Variable, Vector, repeat, replace_where

_SMALL_MEAN = 24
_LONGEST_SEARCH = 120  # The tail beyond has mass below 2^-100, so only rounding gets that far.
_REJECTED, _UNSURE = -1.0, -2.0
_ROUNDING = 2.0**-22  # Two ulps of a float32.


def poisson(bits: Bits, rate: Vector) -> tuple[Vector, Vector]:
    """Make one attempt at a Poisson draw. A large rate uses PTRS (Hörmann, 1993)."""
    small, large = (rate >= 0) & (rate < _SMALL_MEAN), (rate >= _SMALL_MEAN) & (rate < INF)

    def by_search(u: Vector, v: Vector, rate: Vector) -> Vector:
        return _search(u, small, rate, lambda: (exp(-rate), rate, 0))

    def by_rejection(u: Vector, v: Vector, rate: Vector) -> Vector:
        b = rate.builtin("sqrt").fma(2.53, 0.931)
        k, derivative, is_clear = _candidate(u, b.fma(0.02483, -0.059), b, rate + 0.43)
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / derivative
        # With Stirling's formula for k!, the terms that would cancel are removed analytically.
        j = k.at_least(0) + 1
        density = (j - rate) - j * log1p((j - rate) / rate) - _factorial_remainder(j)
        density = exp(density) * (j / (2 * math.pi)).builtin("sqrt") / rate
        return _accept_or_reject(k, k >= 0, v, hat, density, abs(j - rate), is_clear)

    value = _attempt(bits, [(small, by_search), (large, by_rejection)], rate)
    return value, value != _REJECTED


def binomial(bits: Bits, count: Vector, probs: Vector) -> tuple[Vector, Vector]:
    """Make one attempt at a binomial draw. A large mean uses BTRS (Hörmann, 1993).

    As in PyTorch, a count below 0 acts as 0, and a probability beyond 0 or 1 as that bound.
    """
    count = count.at_least(0)
    flipped = probs > 0.5
    n, p = count.builtin("floor"), flipped.where(1 - probs, probs).at_least(0)
    small, large = n * p < _SMALL_MEAN, (n * p >= _SMALL_MEAN) & (n * p < INF)

    def by_search(u: Vector, v: Vector, n: Vector, p: Vector) -> Vector:
        k = _search(
            u, small, n * p, lambda: (exp(n * log1p(-p)), (n + 1) * p / (1 - p), p / (1 - p))
        )
        return (k > n).where(_REJECTED if k.is_64_bit else _UNSURE, k)

    def by_rejection(u: Vector, v: Vector, n: Vector, p: Vector) -> Vector:
        spread = (n * p * (1 - p)).builtin("sqrt")
        b = spread.fma(2.53, 1.15)
        k, derivative, is_clear = _candidate(
            u, b.fma(0.0248, p.fma(0.01, -0.0873)), b, n.fma(p, 0.5)
        )
        hat = v * b.fma(2.83, 5.1) * spread / (b * derivative)
        # The density at k over that at the mode, by Stirling's formula for four factorials.
        # The mode must round as the centre does: at a huge count, one ulp is far in the tail.
        j, i = k.at_least(0).at_most(n) + 1, n.fma(p, p).builtin("floor") + 1
        rest_j, rest_i, distance = n + 2 - j, n + 2 - i, j - i
        ratio = distance * log_unchecked(p * rest_i / (i * (1 - p)))
        ratio -= (j - 0.5) * log1p(distance / i) + (rest_j - 0.5) * log1p(-distance / rest_i)
        ratio += _factorial_remainder(i) + _factorial_remainder(rest_i)
        ratio -= _factorial_remainder(j) + _factorial_remainder(rest_j)
        return _accept_or_reject(
            k, (k >= 0) & (k <= n), v, hat, exp(ratio), abs(distance), is_clear
        )

    value = _attempt(bits, [(small, by_search), (large, by_rejection)], n, p)
    return flipped.where(count - value, value), value != _REJECTED


def _attempt(
    bits: Bits, methods: list[tuple[Vector, Callable[..., Vector]]], *parameters: Vector
) -> Vector:
    """Apply each method to the lanes of its mask, in float32 and, where unsure, in float64.

    The float64 uniforms extend the bits of the float32 ones, so that it is the same attempt.
    """
    word = bits()

    def sample(*given: Vector) -> Vector:
        value = given[0].like(math.nan)
        for mask, method in methods:
            value = replace_where(value, mask, partial(method, *given))
        return value

    def in_float64() -> Vector:
        more = bits()
        half = 2**32 - 1
        u, v = (word & (half << 32)) | (more >> 32), (word << 32) | (more & half)
        return sample(uniform(u), uniform(v), *parameters)

    in_float32 = (x.to(F32) for x in parameters)
    value = sample(uniform(word >> 32, False), uniform(word, False), *in_float32)
    return replace_where(value.to(F64), value == _UNSURE, in_float64)


def _search(
    u: Vector,
    wanted: Vector,
    mean: Vector,
    recurrence: Callable[[], tuple[Vector, Vector, Operand]],
) -> Vector:
    """Invert the CDF of a distribution on 0, 1, ... by sequential search.

    `recurrence()` returns p(0), a and b, where p(k) / p(k - 1) = a / k - b.
    """
    margin = 0 if u.is_64_bit else 100 * _ROUNDING

    def by_search() -> Vector:
        first, a, b = recurrence()
        remaining = Variable(wanted.where(u - first, -1))
        term = Variable(first)
        found = Variable(u.like(0))
        k = Variable(u.lane(0).like(0))
        closest = Variable(abs(remaining.get()))
        with repeat(u.code, lambda: (remaining.get() > 0).any() & (k.get() < _LONGEST_SEARCH)):
            for _ in range(3):
                k.set(k.get() + 1)
                found.set(found.get() + (remaining.get() > 0).to(u.kind))
                term.set(term.get() * a.fma(1 / k.get(), -a.like(b)))
                remaining.set(remaining.get() - term.get())
                closest.set(closest.get().at_most(abs(remaining.get())))
        if u.is_64_bit:
            return (remaining.get() > 0).where(_REJECTED, found.get())
        return ((closest.get() > margin) & (remaining.get() < 0)).where(found.get(), _UNSURE)

    is_surely_zero = u + margin < 1 - mean  # Since p(0) >= 1 - mean.
    return replace_where(u.like(0), wanted & ~is_surely_zero, by_search)


def _candidate(u: Vector, a: Vector, b: Vector, centre: Vector) -> tuple[Vector, Vector, Vector]:
    """Return the candidate, the transformation's derivative, and whether the floor is certain."""
    inverse = 1 / (0.5 - abs(u - 0.5))
    shift, derivative = (2 * a).fma(inverse, b) * (u - 0.5), (a * inverse).fma(inverse, b)
    x = shift + centre
    error = (centre + 2 * abs(shift) + derivative) * _ROUNDING
    return x.builtin("floor"), derivative, (abs(x - x.builtin("rint")) > error) & (inverse < 1e4)


def _accept_or_reject(
    k: Vector,
    inside: Vector,
    v: Vector,
    hat: Vector,
    density: Vector,
    distance: Vector,
    is_clear: Vector,
) -> Vector:
    """Return `k` if it is accepted, and else `_REJECTED`, or `_UNSURE` if rounding could decide.

    The rounding error of the density grows with the `distance` from the mode.
    """
    outcome = (inside & (hat <= density)).where(k, _REJECTED)
    if k.is_64_bit:
        return outcome
    error = hat * (distance.fma(8 * _ROUNDING, 1e-3) + _ROUNDING / v)
    return (is_clear & (abs(hat - density) > error)).where(outcome, _UNSURE)


def _factorial_remainder(x: Vector) -> Vector:
    """Return `stirling_remainder` at any integer from 1. In float32 it is within 5e-4."""
    if not x.is_64_bit:
        return x / (12 * x).fma(x, 0.4)

    def exact() -> Vector:
        value = x.like(0)
        for k in range(1, 10):
            rest = math.lgamma(k) - (k - 0.5) * math.log(k) + k - 0.5 * math.log(2 * math.pi)
            value = (x == k).where(rest, value)
        return value

    return replace_where(stirling_remainder(x), x < 10, exact)
