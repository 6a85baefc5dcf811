"""Normal draws that are spread evenly over the particles of a block.

The particles are ranked by a key, and paired off in that order. Pair k gets the quantile at the
fractional part of `shift + k * slope`, and its negative, so any run of neighbours has shocks of
all sizes. The shift is uniform, which makes each draw exactly normal whatever the keys are. A
likelihood estimate needs no more than that to be unbiased.

Reference:
    L'Ecuyer, Lecot and Tuffin (2008), A randomized quasi-Monte Carlo simulation method for Markov
    chains. Gerber and Chopin (2015), Sequential quasi Monte Carlo.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from ....compiler.splitmix import mix64
from .elementary import INF, log_normal
from .frame import BINS, LANES
from .instruction_context import InstructionContext
from .vectors import I32, I64, Vector, for_range

_SLOPE = (3 - math.sqrt(5)) / 2  # The golden section, which is as far from fractions as any number.
_STRETCH = 6  # Of the variable in which a quantile is nearly a polynomial.


def even_normal(site: InstructionContext) -> None:
    """The instruction. Its operand is the key."""
    shocks = _shocks(site)
    starts = _binned(site)
    bins, places = site.address_of("bins"), site.address_of("places")
    with for_range(site.count, 1) as lane:
        start = (starts + (bins + lane * 4).read(I32).to(I64) * 4).read(I32)
        rank = (start + (places + lane * 4).read(I32)).to(I64)
        (site.result + lane * site.size).write((shocks + rank * site.size).read(site.kind))


def quantile(tails: Vector) -> Vector:
    """The z of the same sign as `tails`, for which a normal is beyond |z| with chance `|tails|`.

    Its relative error is about 1e-6 in float32, and 1e-12 in float64.
    """
    p = abs(tails)
    series = _series(tails.is_wide)
    offset, scale = series.mapparms()
    depth = (_STRETCH - log_normal(p * (2 - p))).builtin("sqrt")
    z = (1 - p) * depth.fma(scale, offset).polynomial([float(x.real) for x in series.coef])
    return z.builtin("copysign", tails)


@cache
def _series(is_f64: bool) -> Polynomial:
    """z / (1 - p), as a function of the depth. The least p is half a unit of a phase."""

    def ratio(depth: float) -> float:
        product = math.exp(_STRETCH - depth**2)
        inside = math.sqrt(1 - product)
        return -NormalDist().inv_cdf(product / (1 + inside) / 2) / inside

    bits, degree = (64, 40) if is_f64 else (32, 15)
    depths = [math.sqrt(_STRETCH), math.sqrt(_STRETCH + bits * math.log(2))]
    return Chebyshev.interpolate(np.vectorize(ratio), degree, depths).convert(depths, Polynomial)


def _shocks(site: InstructionContext) -> Vector:
    """The address of the draw for each rank."""
    shocks = site.address_of("shocks")
    bits = 8 * site.size
    kind = I64 if bits == 64 else I32
    shift = mix64(site.stream()).to(kind)
    slope = round(_SLOPE * 2**bits)
    signs = site.lanes().like([1, -1] * (LANES // 2), site.kind)
    with for_range(site.count, 2 * LANES) as at:
        phase = (site.lanes().to(kind) + (at >> 1).to(kind)) * slope + shift
        z = quantile((phase.to(site.kind) + 0.5) * 2.0 ** (1 - bits))
        for first in (0, LANES):
            twice = z.shuffled([(first + lane) // 2 for lane in range(LANES)])
            (shocks + (at + first) * site.size).write(twice * signs)
    return shocks


def _binned(site: InstructionContext) -> Vector:
    """Give each lane a bin, and a place in it. Return the address of each bin's first rank.

    The bins divide the range of the keys equally.
    A NaN goes in the first, as all do beside an infinity.
    """
    bins, places, starts = map(site.address_of, ("bins", "places", "starts"))
    low = site.reduced(Vector.at_most, INF)
    scale = (BINS - 1) / (site.reduced(Vector.at_least, -INF) - low)
    with for_range(site.count, LANES) as at:
        height = (site.operand(0, at) - low) * scale
        (bins + at * 4).write(((height > 0) & (height < BINS)).where(height, 0).to(I32))

    vectors = [starts + 4 * first for first in range(0, BINS, LANES)]
    for vector in vectors:
        vector.write(site.lanes().like(0))
    with for_range(site.count, 1) as lane:
        counter = starts + (bins + lane * 4).read(I32).to(I64) * 4
        place = counter.read(I32)
        counter.write(place + 1)
        (places + lane * 4).write(place)

    before = site.lanes().like(0)
    for vector in vectors:
        sizes = vector.read(I32, True)
        ends = before + sizes.running(Vector.__add__)
        vector.write(ends - sizes)
        before = ends.lane(LANES - 1).spread()
    return starts
