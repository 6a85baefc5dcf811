"""Normal draws from a randomly shifted lattice, for randomised quasi-Monte Carlo."""

import math
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .elementary import log_unchecked
from .vectors import F32, F64, Vector

_SLOPE = (3 - math.sqrt(5)) / 2  # The golden section, the number worst approximated by fractions.
_DEPTH_OFFSET = 6  # Chosen so that the quantile is nearly a polynomial in the depth.


def lattice_normal(number: Vector, shift: Vector) -> Vector:
    """Return the normal quantile at a point of the lattice, which a random integer shifts.

    The result is a float of as many bits as the integers `number` and `shift` have.
    """
    bits, kind = (64, F64) if number.is_64_bit else (32, F32)
    phase = number * round(_SLOPE * 2**bits) + shift
    return quantile((phase.to(kind) + 0.5) * 2.0 ** (1 - bits))


def quantile(tails: Vector) -> Vector:
    """Return the z with the sign of `tails` for which P(|Z| > |z|) = `|tails|`, with Z normal.

    The relative error is about 1e-6 in float32, and 1e-12 in float64.
    """
    p = abs(tails)
    series = _series(tails.is_64_bit)
    offset, scale = series.mapparms()
    depth = (_DEPTH_OFFSET - log_unchecked(p * (2 - p))).builtin("sqrt")
    z = (1 - p) * depth.fma(scale, offset).polynomial([float(x.real) for x in series.coef])
    return z.builtin("copysign", tails)


@cache
def _series(is_f64: bool) -> Polynomial:
    """Fit z / (1 - p) as a polynomial in the `depth` of `quantile`.

    The fit reaches down to the smallest p, which is half a unit in the last place of a phase.
    """

    def ratio(depth: float) -> float:
        product = math.exp(_DEPTH_OFFSET - depth**2)
        inside = math.sqrt(1 - product)
        return -NormalDist().inv_cdf(product / (1 + inside) / 2) / inside

    bits, degree = (64, 40) if is_f64 else (32, 15)
    depths = [math.sqrt(_DEPTH_OFFSET), math.sqrt(_DEPTH_OFFSET + bits * math.log(2))]
    return Chebyshev.interpolate(np.vectorize(ratio), degree, depths).convert(depths, Polynomial)
