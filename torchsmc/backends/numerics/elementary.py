"""Elementary functions on vectors: within a few ulps, and right at infinities, NaN and subnormals.

Each reduces its argument to a short interval, and sums a Taylor series there.
"""

import math
from fractions import Fraction

import numpy as np

from .vectors import F64, I32, I64, Vector, call_libm, replace_where

INF = math.inf
_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487")
_LOG_TWO = Fraction("0.693147180559945309417232121458176568075500134360255254121")
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def exp(x: Vector) -> Vector:
    """Return e^x."""
    rest, half, other_half = _split_exp(x)
    return (rest + 1) * half * other_half


def expm1(x: Vector) -> Vector:
    """Return e^x - 1."""
    rest, half, other_half = _split_exp(x.at_least(-60))
    scale = half * other_half
    return (x > 60).where((rest + 1) * half * other_half, rest.fma(scale, scale - 1))


def tanh(x: Vector) -> Vector:
    """Return the hyperbolic tangent."""
    grown = expm1(2 * abs(x).at_most(25))
    return (grown / (grown + 2)).builtin("copysign", x)


def log(x: Vector) -> Vector:
    """Return the natural logarithm."""
    tiny = float(np.finfo(np.float64 if x.is_64_bit else np.float32).tiny)

    def at_edges() -> Vector:
        subnormal = log_unchecked(x * 2.0**60) - 60 * math.log(2)
        return (x == 0).where(-INF, (x < 0).where(math.nan, (x < tiny).where(subnormal, x)))

    return replace_where(log_unchecked(x), ~((x >= tiny) & (x < INF)), at_edges)


def log_unchecked(x: Vector) -> Vector:
    """Return the logarithm of a number that is known to be positive, finite and not subnormal."""
    digits, bias = (52, 1023) if x.is_64_bit else (23, 127)
    root = x.like(math.sqrt(0.5)).bitcast()
    shifted = x.bitcast() + (x.like(1).bitcast() - root)
    power = ((shifted >> digits) | x.like(2.0**digits).bitcast()).bitcast() - (2.0**digits + bias)
    f = ((shifted & (2**digits - 1)) + root).bitcast() - 1
    s = f / (f + 2)  # log(1 + f) = 2 atanh(s) = f - s (f - rest)
    rest = s * s * (s * s).polynomial([2 / (2 * k + 3) for k in range(10 if x.is_64_bit else 4)])
    high, low = _split_constant(_LOG_TWO, 40 if x.is_64_bit else 15, 2)
    return power.fma(high, power.fma(low, s * (rest - f)) + f)


def log1p(x: Vector) -> Vector:
    """Return log(1 + x)."""
    whole = x + 1
    lost = (x - (whole - 1)) / whole
    return log(whole) + (lost == lost).where(lost, 0)


def power(x: Vector, y: Vector) -> Vector:
    """Return x^y. Integer powers and integer results are exact where they can be."""
    usual = (x < INF) & (abs(y) < INF) & ((x > 0) | ((x.bitcast() == 0) & (y > 0)))
    quick = exp(y.to(F64) * log(x.to(F64))).to(x.kind)
    if x.is_64_bit:
        usual &= y != y.builtin("floor")
        usual &= abs(quick - quick.builtin("rint")) >= 1e-13 * quick
    return replace_where(quick, ~usual, lambda: call_libm("pow", x, y))


def sine(x: Vector, quarters: int = 0) -> Vector:
    """Return the sine or, with `quarters=1`, the cosine."""
    turns, whole = _round_to_integer(x * (2 / math.pi))
    rest = x
    for piece in _split_constant(_HALF_PI, 53 if x.is_64_bit else 24, 3):
        rest = turns.builtin("fma", -piece, rest)
    whole += quarters
    near = ((whole & 1) == 0).where(*sine_and_cosine(rest, 9 if x.is_64_bit else 5))
    near = ((whole & 2) == 0).where(near, -near)
    far = ~(abs(x) < (1e9 if x.is_64_bit else 1e4))
    return replace_where(near, far, lambda: call_libm(("sin", "cos")[quarters], x))


def sine_and_cosine(x: Vector, terms: int) -> tuple[Vector, Vector]:
    """Return the sine and the cosine of a small angle, from that many terms of their series."""
    odd, even = ([(-1) ** k / math.factorial(2 * k + i) for k in range(terms + 1)] for i in (1, 0))
    return (x * x * x).fma((x * x).polynomial(odd[1:terms]), x), (x * x).polynomial(even)


def atan2(y: Vector, x: Vector) -> Vector:
    """Return the angle of the point (x, y)."""
    steep = abs(y) > abs(x)
    small, large = steep.where(abs(x), abs(y)), steep.where(abs(y), abs(x))
    turned = small > large * math.tan(math.pi / 8)
    t = turned.where(small - large, small) / turned.where(small + large, large)
    series = [(-1) ** k / (2 * k + 1) for k in range(1, 21 if x.is_64_bit else 9)]
    angle = (t * t * t).fma((t * t).polynomial(series), t) + turned.where(x.like(math.pi / 4), 0)
    angle = steep.where(math.pi / 2 - angle, angle)
    angle = (x < 0).where(math.pi - angle, angle).builtin("copysign", y)
    usual = (large > 0) & (large < 1e37)
    return replace_where(angle, ~usual, lambda: call_libm("atan2", y, x))


def lgamma(x: Vector) -> Vector:
    """Return log |Gamma(x)|, by Stirling's series in float64. Near a zero the error is absolute."""
    z = x.to(F64)

    def stirling(v: Vector) -> Vector:
        return (v - 0.5).fma(
            log_unchecked(v), stirling_remainder(v) + 0.5 * math.log(2 * math.pi) - v
        )

    def product() -> Vector:
        return log_unchecked(math.prod((z + k for k in range(1, 10)), start=z))

    value = stirling((z < 10).where(z + 10, z)) - replace_where(z.like(0), z < 10, product)
    value = ((z == 1) | (z == 2)).where(0, value)
    is_extreme = ~((z > 1e-300) & (z < 1e300))
    return replace_where(value, is_extreme, lambda: call_libm("lgamma", z)).to(x.kind)


def stirling_remainder(x: Vector) -> Vector:
    """Return log Gamma(x) minus the leading terms of Stirling's formula, for x from about 10."""
    inverse = 1 / x
    return inverse * (inverse * inverse).polynomial(_STIRLING)


def _split_exp(x: Vector) -> tuple[Vector, Vector, Vector]:
    """Split e^x into (1 + rest) times two powers of two. One power could not reach subnormals."""
    limit, digits, bias = (750, 52, 1023) if x.is_64_bit else (105, 23, 127)
    x = x.at_least(-limit).at_most(limit)
    count, whole = _round_to_integer(x * (1 / math.log(2)))
    high, low = _split_constant(_LOG_TWO, 40 if x.is_64_bit else 15, 2)
    r = count.fma(-low, count.fma(-high, x))
    series = [1 / math.factorial(k) for k in range(2, 14 if x.is_64_bit else 8)]
    both = whole + 2 * bias
    half = both >> 1
    scales = ((part << digits).bitcast() for part in (half, both - half))
    return (r * r).fma(r.polynomial(series), r), next(scales), next(scales)


def _round_to_integer(x: Vector) -> tuple[Vector, Vector]:
    """Return the nearest integer, both as a float and as an integer of the same width."""
    shift = x.like(1.5 * 2.0 ** (52 if x.is_64_bit else 23))
    moved = x + shift
    return moved - shift, (moved.bitcast() - shift.bitcast()).to(I64 if x.is_64_bit else I32)


def _split_constant(number: Fraction, bits: int, count: int) -> list[float]:
    """Split `number` into `count` floats that sum to it. All but the last have only `bits` bits."""
    if count == 1:
        return [float(number)]
    unit = Fraction(2) ** (math.frexp(number)[1] - bits)
    head = round(number / unit) * unit
    return [float(head), *_split_constant(number - head, bits, count - 1)]
