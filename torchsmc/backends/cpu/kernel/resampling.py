"""The classical resampling schemes in the CPU kernel, on a CDF whose sums are exact.

As in `resampling.schemes`, the number of points below a particle's cumulative weight is the index
at which its offspring end. So each tile of new particles finds its ancestors independently.
"""

import math

from ....compiler.ir.step_layout import CDF, FOR_ANCESTORS, RESIDUAL, STRATIFIED
from ...numerics.vectors import F64, I32, I64, LANES, Variable, Vector, for_range
from ..vm.frame import TILE_SIZE
from ..vm.jit_cache import jitable
from ..vm.primitives import primitive
from .launch_args import (
    ANCESTORS_OFFSET,
    GUIDE_TABLE,
    SELECTED,
    Job,
    ThreadContext,
    doubles,
    indices,
    work_column,
)
from .rng import derive_seed, uniform

_TILE_BITS = TILE_SIZE.bit_length() - 1


@jitable
def _weight_before_tile(job: Job, j: int) -> float:
    """Return the total weight of the tiles before the tile of particle j."""
    return doubles(job.weight_before)[j >> _TILE_BITS]


@jitable
def _cumulative_weight(job: Job, j: int) -> float:
    """Return the total weight of the particles up to and including j."""
    return _weight_before_tile(job, j) + doubles(work_column(job, CDF))[j]


@jitable
def _points_below(job: Job, scaled: float, stratified: bool, seed: int) -> int:
    """Return the number of points below a cumulative weight, scaled to strata of length 1."""
    return int(scaled + (uniform(seed, int(scaled)) if stratified else job.offset))


@jitable
def find_ordered_ancestors(job: Job, thread: ThreadContext, address: int, j: int) -> int:
    """Write the ancestors of the thread's tile, for systematic or stratified resampling.

    `j` is the first particle that can be an ancestor of this tile, or -1 if that is not known. The
    result is the `j` for the next tile.
    """
    scale = job.size / job.total
    last = job.size - 1
    first = thread.start
    count = thread.count
    stratified = job.step_scheme == STRATIFIED
    seed = derive_seed(job.seed, FOR_ANCESTORS)
    if j < 0:  # Find the first ancestor by bisection.
        j, high = 0, last
        while j < high:
            middle = (j + high) >> 1
            beyond = (
                _points_below(job, _cumulative_weight(job, middle) * scale, stratified, seed)
                > first
            )
            j, high = (j, middle) if beyond else (middle + 1, high)
    marks = thread.self_address + ANCESTORS_OFFSET
    for i in range(TILE_SIZE):
        indices(marks)[i] = 0
    indices(marks)[0] = j
    sums = work_column(job, CDF)
    j &= -LANES
    end = 0
    while j < last and end < count:
        if stratified or j + LANES > last:
            for k in range(j, min(j + LANES, last)):
                end = (
                    _points_below(job, _cumulative_weight(job, k) * scale, stratified, seed) - first
                )
                end = min(max(end, 0), count)
                indices(marks)[end] = k + 1
        else:
            end = _mark_offspring_ends(
                marks, sums, j, first, count, _weight_before_tile(job, j), scale, job.offset
            )
        j += LANES
    _fill_from_marks(marks, address, count)
    return j - LANES if end >= count else min(j, last)


@primitive
def _mark_offspring_ends(
    marks: Vector,
    sums: Vector,
    j: Vector,
    first: Vector,
    count: Vector,
    real_before: Vector,
    real_scale: Vector,
    real_offset: Vector,
) -> Vector:
    """Mark where the offspring of each particle in a vector end, and return the last such index."""
    ends = (((sums + j * 8).read(F64, True) + real_before) * real_scale + real_offset).to(I32)
    ends = (ends - first.to(I32)).at_least(0).at_most(count.to(I32))
    for lane in range(LANES):
        (marks + ends.lane(lane).to(I64) * 4).write(j.to(I32) + (lane + 1))
    return ends.lane(LANES - 1).to(I64)


@primitive
def _fill_from_marks(marks: Vector, out: Vector, count: Vector) -> Vector:
    """Set each entry of `out` to the last mark at or before its index."""
    before = Variable(count.to(I32).like(0).broadcast())
    with for_range(count, LANES) as at:
        found = (marks + at * 4).read(I32, True).scan(Vector.at_least).at_least(before.get())
        (out + at * 4).write(found)
        before.set(found.lane(LANES - 1).broadcast())
    return count


@jitable
def draw_ancestors(job: Job, address: int, first: int, count: int, seed: int) -> None:
    """Write independent draws of ancestors, using a guide table (Chen and Asau, 1974).

    The first `job.num_preselected` ancestors of a generation are copied from the column SELECTED.
    """
    out = indices(address)
    guide = indices(work_column(job, GUIDE_TABLE))
    selected = indices(work_column(job, SELECTED))
    last = job.size - 1
    num_preselected = min(max(job.num_preselected - first, 0), count)
    for i in range(num_preselected):
        out[i] = selected[first + i]
    # The guide table is read in a separate loop, so that the memory reads overlap.
    for i in range(num_preselected, count):
        out[i] = guide[min(int(uniform(seed, first + i) * job.size), last)]
    for i in range(num_preselected, count):
        j = int(out[i])
        point = uniform(seed, first + i) * job.total
        j += (_cumulative_weight(job, j) < point) & (j < last)
        while _cumulative_weight(job, j) < point and j < last:
            j += 1
        out[i] = j


@jitable
def preselect(job: Job) -> None:
    """Fill the column SELECTED in one serial pass, for residual or branching resampling.

    Branching selects every ancestor. Residual resampling selects the deterministic copies, and
    leaves the remainders in the CDF for the multinomial draws.
    """
    sums = doubles(work_column(job, CDF))
    weight_before = doubles(job.weight_before)
    selected = indices(work_column(job, SELECTED))
    size = job.size
    scale = size / job.total
    slack = 1 + min(1e-6, 0.5 / size)  # A whole number that was rounded down still counts.
    seed = derive_seed(job.seed, FOR_ANCESTORS)
    taken = 0  # The number of ancestors selected so far.
    total = 0.0  # The sum of the remainders in the tiles so far.
    lower = 0.0  # The expected number of offspring of the particles so far.
    for tile in range(job.num_tiles):
        before = weight_before[tile]
        running = 0.0  # The cumulative weight within the tile.
        remainders = 0.0
        for j in range(tile * TILE_SIZE, min(tile * TILE_SIZE + TILE_SIZE, size)):
            expected = (sums[j] - running) * scale
            running = sums[j]
            if job.step_scheme == RESIDUAL:
                end = taken + int(expected * slack)
                remainders += max(expected - (end - taken), 0.0)
                sums[j] = remainders
            else:
                upper = size if before + running == job.total else (before + running) * scale
                end = _branching_offspring(lower, upper, taken, uniform(seed, j))
                lower = upper
            for i in range(taken, min(end, size)):
                selected[i] = j
            taken = min(end, size)
        weight_before[tile] = total
        total += remainders
    job.num_preselected = taken
    job.total = total


@jitable
def _branching_offspring(lower: float, upper: float, taken: int, u: float) -> int:
    """Return the number of offspring up to and including a particle, as `schemes.draw_branching`.

    `lower` and `upper` are the expected numbers before and after the particle.
    """
    lower_fraction = lower - math.floor(lower)
    upper_fraction = upper - math.floor(upper)
    if upper_fraction >= lower_fraction:
        return int(upper) + (
            (taken > lower) | (u * (1 - lower_fraction) < upper_fraction - lower_fraction)
        )
    return int(upper) + ((taken > lower) & (u * lower_fraction < upper_fraction))
