"""The classical schemes, on a distribution function whose sums are exact.

As in `resampling.schemes`, a particle's offspring stop where the points below its upper end do.
So a block of new particles finds its ancestors without waiting for any other.
"""

import math

from ..vm.frame import BLOCK, LANES
from ..vm.jit_cache import jitable
from ..vm.primitives import primitive
from ..vm.vectors import F64, I32, I64, Variable, Vector, for_range
from .launch_args import (
    CDF,
    CHOSEN,
    GUIDE,
    PICKS,
    RESIDUAL,
    STRATIFIED,
    Job,
    Seat,
    doubles,
    indices,
    work_column,
)
from .rng import FOR_ANCESTORS, derived, uniform

_BLOCK_BITS = BLOCK.bit_length() - 1


@jitable
def _before_block(job: Job, j: int) -> float:
    """The weight of the blocks before that of particle j."""
    return doubles(job.weight_before)[j >> _BLOCK_BITS]


@jitable
def _below(job: Job, j: int) -> float:
    """The weight of the particles up to and with j."""
    return _before_block(job, j) + doubles(work_column(job, CDF))[j]


@jitable
def _end(job: Job, scaled: float, stratified: bool, seed: int) -> int:
    """How many points lie below a weight, on the scale where each has a stratum of length 1."""
    return int(scaled + (uniform(seed, int(scaled)) if stratified else job.offset))


@jitable
def spread(job: Job, seat: Seat, address: int, j: int) -> int:
    """Write the ancestors of the seat's block, from stratified points or evenly spaced ones.

    `j` is the first particle that may be one. It is what the call for the block before returned,
    or else -1.
    """
    scale = job.size / job.total
    last = job.size - 1
    first = seat.start
    count = seat.count
    stratified = job.picking == STRATIFIED
    seed = derived(job.seed, FOR_ANCESTORS)
    if j < 0:  # Find it by bisection.
        j, high = 0, last
        while j < high:
            middle = (j + high) >> 1
            beyond = _end(job, _below(job, middle) * scale, stratified, seed) > first
            j, high = (j, middle) if beyond else (middle + 1, high)
    marks = seat.own + CHOSEN
    for i in range(BLOCK):
        indices(marks)[i] = 0
    indices(marks)[0] = j
    sums = work_column(job, CDF)
    j &= -LANES
    end = 0
    while j < last and end < count:
        if stratified or j + LANES > last:
            for k in range(j, min(j + LANES, last)):
                end = _end(job, _below(job, k) * scale, stratified, seed) - first
                end = min(max(end, 0), count)
                indices(marks)[end] = k + 1
        else:
            end = _mark(marks, sums, j, first, count, _before_block(job, j), scale, job.offset)
        j += LANES
    _fill(marks, address, count)
    return j - LANES if end >= count else min(j, last)


@primitive
def _mark(
    marks: Vector,
    sums: Vector,
    j: Vector,
    first: Vector,
    count: Vector,
    real_before: Vector,
    real_scale: Vector,
    real_offset: Vector,
) -> Vector:
    """Mark where the offspring of each of a vector of particles stop. Return the last mark."""
    ends = (((sums + j * 8).read(F64, True) + real_before) * real_scale + real_offset).to(I32)
    ends = (ends - first.to(I32)).at_least(0).at_most(count.to(I32))
    for lane in range(LANES):
        (marks + ends.lane(lane).to(I64) * 4).write(j.to(I32) + (lane + 1))
    return ends.lane(LANES - 1).to(I64)


@primitive
def _fill(marks: Vector, out: Vector, count: Vector) -> Vector:
    """Each place takes the last mark at or before it."""
    before = Variable(count.to(I32).like(0).spread())
    with for_range(count, LANES) as at:
        found = (marks + at * 4).read(I32, True).running(Vector.at_least).at_least(before.get())
        (out + at * 4).write(found)
        before.set(found.lane(LANES - 1).spread())
    return count


@jitable
def draw(job: Job, address: int, first: int, count: int, seed: int) -> None:
    """Write independent draws, each found from a table of where to start (Chen and Asau, 1974).

    The first `job.sure` of a generation have been picked already.
    """
    out = indices(address)
    guide = indices(work_column(job, GUIDE))
    picks = indices(work_column(job, PICKS))
    last = job.size - 1
    sure = min(max(job.sure - first, 0), count)
    for i in range(sure):
        out[i] = picks[first + i]
    for i in range(sure, count):  # In a loop of its own, these reads from memory overlap.
        out[i] = guide[min(int(uniform(seed, first + i) * job.size), last)]
    for i in range(sure, count):
        j = int(out[i])
        point = uniform(seed, first + i) * job.total
        j += (_below(job, j) < point) & (j < last)
        while _below(job, j) < point and j < last:
            j += 1
        out[i] = j


@jitable
def pick_sure(job: Job) -> None:
    """Pick what needs one pass in order. Residual resampling leaves its remainders as weights."""
    sums = doubles(work_column(job, CDF))
    weight_before = doubles(job.weight_before)
    picks = indices(work_column(job, PICKS))
    size = job.size
    scale = size / job.total
    slack = 1 + min(1e-6, 0.5 / size)  # A whole number that was rounded down still counts.
    seed = derived(job.seed, FOR_ANCESTORS)
    taken = 0  # How many have been picked.
    total = 0.0  # The remainders of the blocks so far.
    lower = 0.0  # The expected offspring of the particles so far.
    for block in range(job.blocks):
        before = weight_before[block]
        running = 0.0  # The block's weight so far.
        remainders = 0.0
        for j in range(block * BLOCK, min(block * BLOCK + BLOCK, size)):
            expected = (sums[j] - running) * scale
            running = sums[j]
            if job.picking == RESIDUAL:
                end = taken + int(expected * slack)
                remainders += max(expected - (end - taken), 0.0)
                sums[j] = remainders
            else:
                upper = size if before + running == job.total else (before + running) * scale
                end = _branched(lower, upper, taken, uniform(seed, j))
                lower = upper
            for i in range(taken, min(end, size)):
                picks[i] = j
            taken = min(end, size)
        weight_before[block] = total
        total += remainders
    job.sure = taken
    job.total = total


@jitable
def _branched(lower: float, upper: float, taken: int, u: float) -> int:
    """How many offspring there are up to a particle's upper end, as `schemes.draw_branching`."""
    was = lower - math.floor(lower)
    now = upper - math.floor(upper)
    if now >= was:
        return int(upper) + ((taken > lower) | (u * (1 - was) < now - was))
    return int(upper) + ((taken > lower) & (u * was < now))
