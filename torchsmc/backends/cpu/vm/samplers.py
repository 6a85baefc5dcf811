"""Exact random draws on vectors.

The bits are those of SplitMix64, counted by particle, so that a draw does not depend on which
thread makes it. A rejection sampler is one attempt: it returns a value and whether that stands.
Attempts are in float64, and give NaN for parameters that make no law.
"""

import math
from collections.abc import Callable

from ....compiler.splitmix import GOLDEN_GAMMA, mix64
from .elementary import atan2, exp, log1p, log_normal, sine, sine_and_cosine
from .vectors import F32, I32, Vector, amended

Bits = Callable[[], Vector]
"""Each call gives 64 fresh bits in each lane."""


def nth_output(seed: Vector, number: Vector) -> Vector:
    """That number of the stream from a seed, counted from 0."""
    return mix64(seed + (number + 1) * GOLDEN_GAMMA)


def uniform(bits: Vector, is_f64: bool = True) -> Vector:
    """Strictly between 0 and 1."""
    if is_f64:
        return ((bits >> 12) | 0x3FF << 52).recast() - (1 - 2.0**-53)
    return ((bits.to(I32) >> 9) | 0x7F << 23).recast() - (1 - 2.0**-24)


def normal_pair(bits: Bits, is_f64: bool) -> tuple[Vector, Vector]:
    """Two standard normals (Box and Muller, 1958). In float32 they reach 7.5."""
    word = bits()
    if is_f64:
        level, turn = uniform(word), uniform(bits())
        sign = (word << 63).recast()
    else:
        low = word.to(I32)
        coarse, fine = (word >> 33).to(I32).to(F32), (low & 511).to(F32)
        level, turn = fine.fma(2.0**-40, coarse.fma(2.0**-31, 2.0**-41)), uniform(word, False)
        sign = ((word >> 1).to(I32)).recast()
    radius = abs(2 * log_normal(level)).builtin("sqrt")
    across, along = sine_and_cosine(turn.fma(math.pi, -math.pi / 2), 11 if is_f64 else 6)
    return radius * across, radius.builtin("copysign", sign) * along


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
