"""The classical schemes, on a distribution function whose sums are exact.

As in `resampling.schemes`, a particle's offspring stop where the points below its upper end do.
So a block of new particles finds its ancestors without waiting for any other.
"""

import math
from typing import Any

from ...compiler.machine.building import inner, primitive
from ...compiler.machine.frame import BLOCK, LANES
from ...compiler.machine.vectors import F64, I32, I64, Variable, Vector, counting
from .job import (
    CDF,
    CHOSEN,
    GUIDE,
    PICKS,
    RESIDUAL,
    STRATIFIED,
    derived,
    doubles,
    indices,
    uniform,
)


@inner
def _below(job: Any, j: int) -> float:
    """The weight of the particles up to and with j."""
    return doubles(job.offsets)[j >> 8] + doubles(job.work + CDF * job.stride)[j]


@inner
def _end(job: Any, scaled: float, layered: bool, seed: Any) -> int:
    return int(scaled + (uniform(seed, int(scaled)) if layered else job.offset))


@inner
def spread(job: Any, seat: Any, address: int, j: int) -> int:
    """Write the ancestors of the seat's block, from stratified points or evenly spaced ones.

    `j` is what the call for the block before returned, or else -1.
    """
    scale, last, first, count = job.size / job.total, job.size - 1, seat.start, seat.count
    layered, seed = job.picking == STRATIFIED, derived(job.seed, 1)
    if j < 0:
        j, high = 0, last
        while j < high:
            middle = (j + high) >> 1
            beyond = _end(job, _below(job, middle) * scale, layered, seed) > first
            j, high = (j, middle) if beyond else (middle + 1, high)
    marks, sums, end = indices(seat.own + CHOSEN), job.work + CDF * job.stride, 0
    for i in range(BLOCK):
        marks[i] = 0
    marks[0], j = j, j & -LANES
    while j < last and end < count:
        if layered or j + LANES > last:
            for k in range(j, min(j + LANES, last)):
                end = min(max(_end(job, _below(job, k) * scale, layered, seed) - first, 0), count)
                marks[end] = k + 1
        else:
            before = doubles(job.offsets)[j >> 8]
            end = _mark(seat.own + CHOSEN, sums, j, first, count, before, scale, job.offset)
        j += LANES
    _fill(seat.own + CHOSEN, address, count)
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
    with counting(count, LANES) as at:
        found = (marks + at * 4).read(I32, True).running(Vector.at_least).at_least(before.get())
        (out + at * 4).write(found)
        before.set(found.lane(LANES - 1).spread())
    return count


@inner
def draw(job: Any, address: int, first: int, count: int, seed: Any) -> None:
    """Write independent draws, each found from a table of where to start (Chen and Asau, 1974).

    The first `job.sure` of a generation have been picked already.
    """
    out, last = indices(address), job.size - 1
    guide, picks = indices(job.work + GUIDE * job.stride), indices(job.work + PICKS * job.stride)
    sure = min(max(job.sure - first, 0), count)
    for i in range(sure):
        out[i] = picks[first + i]
    for i in range(sure, count):  # In a loop of its own, these reads from memory overlap.
        out[i] = guide[min(int(uniform(seed, first + i) * job.size), last)]
    for i in range(sure, count):
        j, point = int(out[i]), uniform(seed, first + i) * job.total
        j += (_below(job, j) < point) & (j < last)
        while _below(job, j) < point and j < last:
            j += 1
        out[i] = j


@inner
def pick_sure(job: Any) -> None:
    """Pick what needs one pass in order. Residual resampling leaves its remainders as weights."""
    sums, offsets = doubles(job.work + CDF * job.stride), doubles(job.offsets)
    picks, size = indices(job.work + PICKS * job.stride), job.size
    scale, slack, seed = size / job.total, 1 + min(1e-6, 0.5 / size), derived(job.seed, 1)
    taken, total, reach = 0, 0.0, 0.0
    for block in range(job.blocks):
        before, previous, rests = offsets[block], 0.0, 0.0
        for j in range(block * BLOCK, min(block * BLOCK + BLOCK, size)):
            expected, previous = (sums[j] - previous) * scale, sums[j]
            if job.picking == RESIDUAL:
                end = taken + int(expected * slack)
                rests += max(expected - (end - taken), 0.0)
                sums[j] = rests
            else:
                upper = size if before + previous == job.total else (before + previous) * scale
                end, reach = _branched(reach, upper, taken, uniform(seed, j)), upper
            for i in range(taken, min(end, size)):
                picks[i] = j
            taken = min(end, size)
        offsets[block], total = total, total + rests
    job.sure, job.total = taken, total


@inner
def _branched(lower: float, upper: float, taken: int, u: float) -> int:
    """How many offspring there are up to a particle's upper end, as `schemes.draw_branching`."""
    was, now = lower - math.floor(lower), upper - math.floor(upper)
    if now >= was:
        return int(upper) + ((taken > lower) | (u * (1 - was) < now - was))
    return int(upper) + ((taken > lower) & (u * was < now))
