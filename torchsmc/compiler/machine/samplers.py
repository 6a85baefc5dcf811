"""Exact random draws on vectors.

The bits are those of SplitMix64 (Steele, Lea and Flood, 2014), counted by particle, so that a draw
does not depend on which thread makes it. A rejection sampler is one attempt: it returns a value and
whether that stands. Attempts are in float64, and give NaN for parameters that make no law.
"""

import math
from collections.abc import Callable

from .elementary import INF, atan2, exp, log1p, log_normal, sine, sine_and_cosine, stirling_rest
from .vectors import F32, F64, I32, Variable, Vector, amended, repeat

GOLDEN = 0x9E3779B97F4A7C15
MIXERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
Bits = Callable[[], Vector]
"""Each call gives 64 fresh bits in each lane."""

_SMALL_MEAN = 24  # Below it, a search from zero is quicker than rejection.
_LONGEST_SEARCH = 120  # Beyond it lies less than 2^-100, so only rounding gets that far.
_REJECTED = -1.0


def mixed(state: Vector) -> Vector:
    """The output of SplitMix64 in this state."""
    state = (state ^ (state >> 30)) * MIXERS[0]
    state = (state ^ (state >> 27)) * MIXERS[1]
    return state ^ (state >> 31)


def uniform(bits: Vector, wide: bool = True) -> Vector:
    """Strictly between 0 and 1."""
    if wide:
        return ((bits >> 12) | 0x3FF << 52).recast() - (1 - 2.0**-53)
    return ((bits.to(I32) >> 9) | 0x7F << 23).recast() - (1 - 2.0**-24)


def normal_pair(bits: Bits, wide: bool) -> tuple[Vector, Vector]:
    """Two standard normals (Box and Muller, 1958). In float32 they reach 7.5."""
    word = bits()
    if wide:
        level, turn = uniform(word), uniform(bits())
        sign = (word << 63).recast()
    else:
        low = word.to(I32)
        coarse, fine = (word >> 33).to(I32).to(F32), (low & 511).to(F32)
        level, turn = fine.fma(2.0**-40, coarse.fma(2.0**-31, 2.0**-41)), uniform(word, False)
        sign = ((word >> 1).to(I32)).recast()
    radius = abs(2 * log_normal(level)).builtin("sqrt")
    across, along = sine_and_cosine(turn.fma(math.pi, -math.pi / 2), 11 if wide else 6)
    return radius * across, radius.builtin("copysign", sign) * along


def poisson(bits: Bits, rate: Vector) -> tuple[Vector, Vector]:
    """By a search from zero, or for a large rate by PTRS (Hörmann, 1993)."""
    u = uniform(bits())
    small, large = (rate >= 0) & (rate < _SMALL_MEAN), (rate >= _SMALL_MEAN) & (rate < INF)

    def transformed() -> Vector:
        root, v, edge = rate.builtin("sqrt"), uniform(bits()), 0.5 - abs(u - 0.5)
        b = root.fma(2.53, 0.931)
        a = b.fma(0.02483, -0.059)
        k = ((2 * a / edge + b) * (u - 0.5) + rate + 0.43).builtin("floor")
        hat = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        # With Stirling's formula for k!, what would cancel is taken out by hand.
        j = k.at_least(0) + 1
        density = (j - rate) - j * log1p((j - rate) / rate) - _log_factorial_rest(j)
        scale = (j / (2 * math.pi)).builtin("sqrt") / rate
        return ((k >= 0) & (hat <= scale * exp(density))).where(k, _REJECTED)

    value = amended(rate.like(math.nan), small, lambda: _search(u, small, exp(-rate), rate, 0))
    value = amended(value, large, transformed)
    return value, value != _REJECTED


def binomial(bits: Bits, count: Vector, chance: Vector) -> tuple[Vector, Vector]:
    """By a search from zero, or for a large mean by BTRS (Hörmann, 1993).

    As in PyTorch, a count below 0 acts as 0, and a chance beyond 0 or 1 as that bound.
    """
    u, count, flipped = uniform(bits()), count.at_least(0), chance > 0.5
    n, p = count.builtin("floor"), flipped.where(1 - chance, chance).at_least(0)
    mean, odds = n * p, p / (1 - p)
    small, large = mean < _SMALL_MEAN, (mean >= _SMALL_MEAN) & (mean < INF)

    def searched() -> Vector:
        k = _search(u, small, exp(n * log1p(-p)), (n + 1) * odds, odds)
        return (k > n).where(_REJECTED, k)

    def transformed() -> Vector:
        spread, v, edge = (mean * (1 - p)).builtin("sqrt"), uniform(bits()), 0.5 - abs(u - 0.5)
        b = spread.fma(2.53, 1.15)
        a = b.fma(0.0248, p.fma(0.01, -0.0873))
        k = ((2 * a / edge + b) * (u - 0.5) + mean + 0.5).builtin("floor")
        hat = v * b.fma(2.83, 5.1) * spread * (edge * edge) / (b * (edge * edge).fma(b, a))
        # The density at k over that at the mode, by Stirling's formula for four factorials.
        mode = ((n + 1) * p).builtin("floor")
        j, i = k.at_least(0).at_most(n) + 1, mode + 1
        rest_j, rest_i, gap = n + 2 - j, n + 2 - i, j - i
        ratio = gap * log_normal(odds * rest_i / i)
        ratio -= (j - 0.5) * log1p(gap / i) + (rest_j - 0.5) * log1p(-gap / rest_i)
        ratio += stirling_rest(i) + stirling_rest(rest_i)
        ratio -= _log_factorial_rest(j) + _log_factorial_rest(rest_j)
        return ((k >= 0) & (k <= n) & (hat <= exp(ratio))).where(k, _REJECTED)

    value = amended(amended(n.like(math.nan), small, searched), large, transformed)
    return flipped.where(count - value, value), value != _REJECTED


def gamma(bits: Bits, shape: Vector) -> tuple[Vector, Vector]:
    """Of scale 1 (Marsaglia and Tsang, 2000). A shape below 1 is drawn one higher, and shrunk."""
    d = (shape < 1).where(shape + 1, shape) - 1 / 3
    z = normal_pair(bits, True)[0]
    e = z / (3 * d.builtin("sqrt"))
    cube = e * e.polynomial([3, 3, 1])  # (1 + e)^3 - 1
    stands = (e > -1) & (log_normal(uniform(bits())) < 0.5 * z * z + d * (3 * log1p(e) - cube))
    value = d * (1 + e) * (1 + e) * (1 + e)
    value = amended(value, shape < 1, lambda: value * exp(log_normal(uniform(bits())) / shape))
    return (shape >= 0).where(value, math.nan), stands | ~((shape > 0) & (shape < 1e28))


def von_mises(bits: Bits, concentration: Vector) -> tuple[Vector, Vector]:
    """About 0, under a wrapped Cauchy envelope (Best and Fisher, 1979).

    It is written in the tangent of half the angle, in which nothing cancels at any concentration.
    """
    valid = (concentration >= 0) & (concentration < 1e150)
    kappa = valid.where(concentration, 1)
    root = (4 * kappa).fma(kappa, 1).builtin("sqrt")
    gap = 0.5 + 0.5 / (root + 2 * kappa)  # kappa (r - 1), for the paper's r
    half = (uniform(bits()) - 0.5) * math.pi
    up, along = sine(half) * (gap / (gap + 2 * kappa)).builtin("sqrt"), sine(half, 1)
    c = gap + 2 * kappa * up * up / (up * up + along * along)
    stands = uniform(bits()) <= c * exp(1 - c)
    angle = (concentration >= 1e150).where(0, valid.where(2 * atan2(up, along), math.nan))
    return angle, stands | ~valid


def _search(u: Vector, wanted: Vector, first: Vector, above: Vector, less: Vector | int) -> Vector:
    """Inverts a law on 0, 1, ... in which p(k) / p(k - 1) is `above / k - less`."""
    left, term = Variable(wanted.where(u - first, -1)), Variable(first)
    found, k = Variable(u.like(0)), Variable(Vector(u.code, F64(0)))
    with repeat(u.code, lambda: (left.get() > 0).any() & (k.get() < _LONGEST_SEARCH)):
        for _ in range(2):
            k.set(k.get() + 1)
            found.set(found.get() + (left.get() > 0).to(F64))
            term.set(term.get() * above.fma(1 / k.get(), -above.like(less)))
            left.set(left.get() - term.get())
    return (left.get() > 0).where(_REJECTED, found.get())


def _log_factorial_rest(x: Vector) -> Vector:
    """`stirling_rest` at any whole number from 1."""

    def exact() -> Vector:
        value = x.like(0)
        for k in range(1, 10):
            rest = math.lgamma(k) - (k - 0.5) * math.log(k) + k - 0.5 * math.log(2 * math.pi)
            value = (x == k).where(rest, value)
        return value

    return amended(stirling_rest(x), x < 10, exact)
