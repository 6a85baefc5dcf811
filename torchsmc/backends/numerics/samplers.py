"""Exact random draws on vectors.

The bits come from SplitMix64, with the particle's index as the counter, so that a draw does not
depend on which thread makes it. A rejection sampler here makes one attempt, in float64: it returns
a value and whether that is accepted. Invalid parameters give NaN.
"""

import math
from collections.abc import Callable
from itertools import count

from ...compiler.splitmix import GOLDEN_GAMMA, mix64
from .elementary import atan2, exp, log1p, log_unchecked, sine, sine_and_cosine
from .vectors import F32, I32, Vector, replace_where

Bits = Callable[[], Vector]
"""A source of random bits: each call returns 64 new bits in each lane."""

NEXT_ATTEMPT = (GOLDEN_GAMMA << 36) % 2**64
"""What a rejection adds to the generator's state. It jumps past the bits of every particle."""


def bits_at(state: Vector, offsets: Vector) -> Bits:
    """Return a source of random bits. Each call jumps past the states of all the particles."""
    calls = count()
    return lambda: mix64(offsets + (state + (next(calls) * GOLDEN_GAMMA << 32) % 2**64))


def nth_output(seed: Vector, number: Vector) -> Vector:
    """Return output `number`, counted from 0, of the stream that starts at `seed`."""
    return mix64(seed + (number + 1) * GOLDEN_GAMMA)


def uniform(bits: Vector, is_f64: bool = True) -> Vector:
    """Turn random bits into a uniform draw, strictly between 0 and 1."""
    if is_f64:
        return ((bits >> 12) | 0x3FF << 52).bitcast() - (1 - 2.0**-53)
    return ((bits.to(I32) >> 9) | 0x7F << 23).bitcast() - (1 - 2.0**-24)


def normal_pair(bits: Bits, is_f64: bool) -> tuple[Vector, Vector]:
    """Draw two standard normals (Box and Muller, 1958). In float32 they reach 7.5."""
    word = bits()
    if is_f64:
        level, turn = uniform(word), uniform(bits())
        sign = (word << 63).bitcast()
    else:
        low = word.to(I32)
        coarse, fine = (word >> 33).to(I32).to(F32), (low & 511).to(F32)
        level, turn = fine.fma(2.0**-40, coarse.fma(2.0**-31, 2.0**-41)), uniform(word, False)
        sign = ((word >> 1).to(I32)).bitcast()
    radius = abs(2 * log_unchecked(level)).builtin("sqrt")
    across, along = sine_and_cosine(turn.fma(math.pi, -math.pi / 2), 11 if is_f64 else 6)
    return radius * across, radius.builtin("copysign", sign) * along


def gamma(bits: Bits, shape: Vector) -> tuple[Vector, Vector]:
    """Make one attempt at a gamma draw of scale 1 (Marsaglia and Tsang, 2000).

    A shape below 1 is drawn with the shape plus 1, and then scaled down.
    """
    d = (shape < 1).where(shape + 1, shape) - 1 / 3
    z = normal_pair(bits, True)[0]
    e = z / (3 * d.builtin("sqrt"))
    cube = e * e.polynomial([3, 3, 1])  # (1 + e)^3 - 1
    accepted = (e > -1) & (log_unchecked(uniform(bits())) < 0.5 * z * z + d * (3 * log1p(e) - cube))
    value = d * (1 + e) * (1 + e) * (1 + e)
    value = replace_where(
        value, shape < 1, lambda: value * exp(log_unchecked(uniform(bits())) / shape)
    )
    return (shape >= 0).where(value, math.nan), accepted | ~((shape > 0) & (shape < 1e28))


def von_mises(bits: Bits, concentration: Vector) -> tuple[Vector, Vector]:
    """Make one attempt at a von Mises draw about 0 (Best and Fisher, 1979).

    The envelope is a wrapped Cauchy. The formulas use the tangent of half the angle, in which
    nothing cancels at any concentration.
    """
    valid = (concentration >= 0) & (concentration < 1e150)
    kappa = valid.where(concentration, 1)
    root = (4 * kappa).fma(kappa, 1).builtin("sqrt")
    excess = 0.5 + 0.5 / (root + 2 * kappa)  # kappa (r - 1), for the paper's r
    half = (uniform(bits()) - 0.5) * math.pi
    up, along = sine(half) * (excess / (excess + 2 * kappa)).builtin("sqrt"), sine(half, 1)
    c = excess + 2 * kappa * up * up / (up * up + along * along)
    accepted = uniform(bits()) <= c * exp(1 - c)
    angle = (concentration >= 1e150).where(0, valid.where(2 * atan2(up, along), math.nan))
    return angle, accepted | ~valid
