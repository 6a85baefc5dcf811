"""A filter in blocks of units. Here those are patches, since a block is some particles.

See `engine.blockwise`, whose law this has. A thread resamples a whole patch, with a job of its own
that has only what `ancestors` reads.
"""

import math

from ..vm.frame import BLOCK
from ..vm.jit_cache import jitable
from ..vm.primitives import call
from ..vm.structs import CArray
from .independent_resampling import is_far
from .launch_args import (
    CDF,
    CHOSEN,
    ESS,
    FINE_SHIFT,
    GUIDE,
    INDEPENDENT,
    INHERITED,
    LARGEST,
    LEVEL,
    LOST,
    MOVE,
    MULTINOMIAL,
    NEW,
    OLD,
    PARTIALS,
    PATCH_COPY,
    PATCH_PICKS,
    PATCH_SLOTS,
    RELATIVE_SUM,
    RESIDUAL,
    ROW_LOGS,
    SHIFT,
    SINGLE_LOGS,
    SQUARES,
    SUMMARY,
    SYSTEMATIC,
    TABLE,
    WEIGH,
    WORK,
    Job,
    Seat,
    as_job,
    as_program,
    doubles,
    indices,
    longs,
    read,
    singles,
    work_column,
    write,
)
from .resampling import draw, pick_sure, spread
from .rng import FOR_ANCESTORS, FOR_MOVES, FOR_OFFSET, FOR_PATCHES, FOR_ROWS, derived, uniform


@jitable
def is_race(job: Job) -> bool:
    """Whether the step resamples independently. One that sees nothing only moves."""
    return job.scheme == INDEPENDENT and not as_program(job.program).is_blind


@jitable
def patch_table(job: Job) -> int:
    """The address of the member's area TABLE."""
    return job.patch_tables + job.member * job.unit_blocks * job.patch_bytes


@jitable
def _tally(job: Job, block: int, patch: int) -> CArray[float]:
    own = job.tally_bytes - 8 * PATCH_SLOTS * (job.unit_blocks - patch)
    return doubles(job.tallies + block * job.tally_bytes + own)


@jitable
def _record(job: Job, patch: int) -> CArray[float]:
    """The patch's increment, and then its ESS."""
    return doubles(job.record + 8 * (SUMMARY + 2 * job.num_moments + 2 * patch))


@jitable
def total_of_patches(job: Job) -> float:
    """The step's increment. Its ESS becomes the lowest of the patches'."""
    increment = 0.0
    for patch in range(job.unit_blocks):
        increment += _record(job, patch)[0]
        doubles(job.record)[ESS] = min(doubles(job.record)[ESS], _record(job, patch)[1])
    return increment


@jitable
def race(job: Job, seat: Seat, block: int) -> None:
    """Draw the candidates of a block of rows, one for every row at a time.

    The routine MOVE lets each take a patch's place with the chance of its share so far.
    """
    routines = as_program(job.program).routines
    seat.start = block * BLOCK
    seat.count = min(BLOCK, job.size - seat.start)
    seat.first[OLD] = seat.first[NEW] = seat.first[TABLE] = seat.start
    seat.address[PARTIALS] = job.tallies + block * job.tally_bytes
    seat.indices = seat.own + CHOSEN
    seat.given[INHERITED] = -math.log(job.candidates) if job.drawn else math.nan
    for candidate in range(job.candidates):
        seed = derived(job.seed, FOR_ROWS + candidate)
        if job.drawn:
            draw(job, seat.indices, seat.start, seat.count, derived(seed, FOR_ANCESTORS))
        else:
            for i in range(seat.count):
                indices(seat.indices)[i] = candidate
        seat.seed = derived(seed, FOR_MOVES)
        seat.given[SHIFT] = candidate
        call(job.interpreter, routines[MOVE], seat.own)
    call(job.interpreter, routines[LEVEL], seat.own)


@jitable
def resample(job: Job, seat: Seat, patch: int) -> None:
    """Record the patch's increment and ESS, and leave it with equal weights."""
    logs = patch_table(job) + patch * job.patch_bytes
    record = _record(job, patch)
    top = -math.inf
    for block in range(job.blocks):
        top = max(top, _tally(job, block, patch)[LARGEST])
    own = as_job(seat.patch_job)
    own.seed = derived(derived(job.seed, FOR_PATCHES), patch)
    is_plain = job.scheme != INDEPENDENT and not as_program(job.program).is_blind
    own.scheme = job.scheme if is_plain else SYSTEMATIC
    if not is_race(job):
        record[1] = _weigh(job, seat, logs, top)
        record[0] = top + math.log(own.total * job.size)
    elif _are_all_filled(job, patch, top):
        record[1] = job.size
        return
    else:
        for row in range(job.size):
            write(
                logs, row, job.is_f64, 0.0 if read(logs, row, job.is_f64) > -math.inf else -math.inf
            )
        record[1] = _weigh(job, seat, logs, 0.0)
    if 0 < own.total < math.inf:
        _pick(own, seat)
        for place in range(longs(job.patch_starts)[patch], longs(job.patch_starts)[patch + 1]):
            _gather(job, own, longs(job.patch_coordinates)[place])


@jitable
def _are_all_filled(job: Job, patch: int, top: float) -> bool:
    """Record what the rows' sums say, and return whether every row has some weight."""
    total = typical = single = 0.0
    for block in range(job.blocks):
        tally = _tally(job, block, patch)
        total += tally[RELATIVE_SUM] * math.exp(tally[LARGEST] - top)
        typical += tally[ROW_LOGS] / job.size
        single += tally[SINGLE_LOGS] / job.size
    _record(job, patch)[0] = top + math.log(total / job.size)
    if is_far(top, typical, single):
        doubles(job.record)[LOST] = 1.0
    return typical > -math.inf


@jitable
def _weigh(job: Job, seat: Seat, logs: int, top: float) -> float:
    """Give the seat's job the distribution function of these log weights. Return their ESS."""
    own = as_job(seat.patch_job)
    routine = as_program(job.program).routines[WEIGH]
    seat.address[TABLE] = logs
    seat.address[WORK] = own.work
    seat.address[PARTIALS] = own.tallies
    seat.given[SHIFT] = top
    seat.given[FINE_SHIFT] = 1 / job.size
    total = squares = 0.0
    for block in range(job.blocks):
        seat.count = min(BLOCK, job.size - block * BLOCK)
        seat.first[TABLE] = seat.first[WORK] = block * BLOCK
        call(job.interpreter, routine, seat.own)
        doubles(own.weight_before)[block] = total
        total += doubles(work_column(own, CDF))[block * BLOCK + seat.count - 1]
        squares += doubles(own.tallies)[SQUARES]
    own.total = total
    return min(total * total / squares, job.size) if total > 0 else 0.0


@jitable
def _pick(own: Job, seat: Seat) -> None:
    """Fill the column PATCH_PICKS."""
    picks = work_column(own, PATCH_PICKS)
    own.picking = own.scheme
    own.sure = 0
    own.offset = uniform(own.seed, FOR_OFFSET)
    if own.scheme >= RESIDUAL:
        pick_sure(own)
    are_drawn = own.scheme >= MULTINOMIAL
    if are_drawn:  # Evenly spaced points come first, as the guide to the draws.
        own.picking = SYSTEMATIC
        own.offset = 1.0
    spaced = work_column(own, GUIDE) if are_drawn else picks
    reached = -1
    for block in range(own.blocks if own.sure < own.size else 0):
        seat.start = block * BLOCK
        seat.count = min(BLOCK, own.size - seat.start)
        reached = spread(own, seat, spaced + 4 * seat.start, reached)
    if are_drawn:
        draw(own, picks, 0, own.size, derived(own.seed, FOR_ANCESTORS))


@jitable
def _gather(job: Job, own: Job, coordinate: int) -> None:
    """Give each new particle the coordinate of the one that it picked."""
    column = job.new + longs(job.columns)[2 * coordinate] * job.stride
    is_f64 = longs(job.columns)[2 * coordinate + 1]
    copy = work_column(own, PATCH_COPY)
    picks = indices(work_column(own, PATCH_PICKS))
    size = job.size
    if is_f64:
        for i in range(size):
            doubles(copy)[i] = doubles(column)[picks[i]]
    else:
        for i in range(size):
            singles(copy)[i] = singles(column)[picks[i]]
    for word in range(size if is_f64 else (size + 1) // 2):
        longs(column)[word] = longs(copy)[word]
