"""Randomised quasi-Monte Carlo (RQMC) normal draws for the particles of a tile.

The particles are sorted by a key, and paired in that order. Pair k gets the normal quantile at the
fractional part of `shift + k * slope`, and its negative: a shifted lattice with antithetic pairs.
So any run of neighbours gets draws of all sizes. The shift is uniform, which makes each draw
exactly normal whatever the keys are. That is enough to keep a likelihood estimate unbiased.

References:
    L'Ecuyer, Lecot and Tuffin (2008), A randomized quasi-Monte Carlo simulation method for Markov
    chains. Gerber and Chopin (2015), Sequential quasi Monte Carlo.
"""

from ....compiler.splitmix import mix64
from ...numerics.elementary import INF
from ...numerics.lattice import lattice_normal
from ...numerics.vectors import I32, I64, LANES, Vector, for_range
from .frame import BINS
from .instruction_context import InstructionContext


def rqmc_normal(context: InstructionContext) -> None:
    """Emit the instruction `rqmc_normal`, whose operand is the key to sort by."""
    draws = _draw_by_rank(context)
    starts = _sort_into_bins(context)
    bins, positions = context.address_of("bins"), context.address_of("positions")
    with for_range(context.count, 1) as lane:
        start = (starts + (bins + lane * 4).read(I32).to(I64) * 4).read(I32)
        rank = (start + (positions + lane * 4).read(I32)).to(I64)
        (context.result + lane * context.size).write(
            (draws + rank * context.size).read(context.kind)
        )


def _draw_by_rank(context: InstructionContext) -> Vector:
    """Write the draw for each rank, and return the address of the first."""
    draws = context.address_of("draws")
    kind = I64 if context.size == 8 else I32
    shift = mix64(context.stream()).to(kind)
    signs = context.lanes().like([1, -1] * (LANES // 2), context.kind)
    with for_range(context.count, 2 * LANES) as at:
        z = lattice_normal(context.lanes().to(kind) + (at >> 1).to(kind), shift)
        for first in (0, LANES):
            twice = z.shuffled([(first + lane) // 2 for lane in range(LANES)])
            (draws + (at + first) * context.size).write(twice * signs)
    return draws


def _sort_into_bins(context: InstructionContext) -> Vector:
    """Sort the lanes into bins by their keys, and return the address of each bin's first rank.

    Each lane gets a bin and a position in it. The bins divide the range of the keys equally. A NaN
    goes in the first bin, as all keys do if one is infinite.
    """
    bins, positions, starts = map(context.address_of, ("bins", "positions", "starts"))
    low = context.reduced(Vector.at_most, INF)
    scale = (BINS - 1) / (context.reduced(Vector.at_least, -INF) - low)
    with for_range(context.count, LANES) as at:
        height = (context.operand(0, at) - low) * scale
        (bins + at * 4).write(((height > 0) & (height < BINS)).where(height, 0).to(I32))

    vectors = [starts + 4 * first for first in range(0, BINS, LANES)]
    for vector in vectors:
        vector.write(context.lanes().like(0))
    with for_range(context.count, 1) as lane:
        counter = starts + (bins + lane * 4).read(I32).to(I64) * 4
        position = counter.read(I32)
        counter.write(position + 1)
        (positions + lane * 4).write(position)

    before = context.lanes().like(0)
    for vector in vectors:
        sizes = vector.read(I32, True)
        ends = before + sizes.scan(Vector.__add__)
        vector.write(ends - sizes)
        before = ends.lane(LANES - 1).broadcast()
    return starts
