"""The share of a phase that one thread takes at a time: some blocks, or some rows."""

import math

from ..vm.frame import BLOCK, CONSTANTS, STEP_INPUTS
from ..vm.jit_cache import NativeFunction, build, jitable
from ..vm.primitives import call
from .block_filter import patch_table, race, resample
from .independent_resampling import draw_rows, recycle
from .launch_args import (
    ANCESTOR,
    ANCESTORS,
    EXTRA_SCALAR,
    FINE_SHIFT,
    FLAGS,
    GUIDE,
    INDEX,
    INHERITED,
    MEMBER,
    MOVE,
    NEW,
    OLD,
    PARTIALS,
    PATCHES,
    RACE,
    RECYCLE,
    ROWS,
    SHIFT,
    STAY,
    STEP,
    STRATIFIED,
    TABLE,
    WORK,
    Job,
    Seat,
    as_job,
    as_program,
    as_seat,
    indices,
    work_column,
)
from .resampling import draw, spread
from .rng import FOR_ANCESTORS, FOR_MOVES, derived


def task() -> NativeFunction:
    """The C function that takes a seat and the number of an item in its job's phase."""
    return build(_do_item)


def _do_item(address: int, item: int) -> None:
    seat = as_seat(address)
    job = as_job(seat.job)
    if job.stop:
        return
    _prepare(job, seat)
    first = job.low + item * job.per_item
    stop = min(first + job.per_item, job.high)
    if job.phase == ROWS:
        draw_rows(job, seat, first, stop)
    elif job.phase == RECYCLE:
        recycle(job, seat, first, stop)
    elif job.phase == RACE:
        for block in range(first, stop):
            race(job, seat, block)
    elif job.phase == PATCHES:
        for patch in range(first, stop):
            resample(job, seat, patch)
    else:
        _on_blocks(job, seat, first, stop)


@jitable
def _prepare(job: Job, seat: Seat) -> None:
    """Work out what all the particles of this member and step share, unless the seat has."""
    program = as_program(job.program)
    seat.address[OLD] = job.old
    seat.address[NEW] = job.new
    seat.address[WORK] = job.work
    seat.address[FLAGS] = job.record + job.flags_offset
    seat.stride[OLD] = seat.stride[NEW] = seat.stride[WORK] = job.stride
    seat.address[TABLE] = patch_table(job)
    seat.stride[TABLE] = job.stride
    if seat.member != job.member or seat.program != job.program:
        seat.member = job.member
        seat.program = job.program
        seat.now = -1
        seat.table = program.table + job.member * program.table_bytes
        seat.address[CONSTANTS] = program.constants
        call(job.interpreter, program.routines[MEMBER], seat.own)
    if seat.now != job.now:
        seat.now = job.now
        seat.address[STEP_INPUTS] = program.rows + (job.now - job.start) * program.row_bytes
        call(job.interpreter, program.routines[STEP], seat.own)


@jitable
def _on_blocks(job: Job, seat: Seat, first: int, stop: int) -> None:
    """Run the routine of the phase on each of these blocks."""
    routines = as_program(job.program).routines
    seat.seed = derived(job.seed, FOR_MOVES)
    seat.given[SHIFT] = job.shift
    seat.given[FINE_SHIFT] = job.fine
    seat.given[EXTRA_SCALAR] = job.average_lookahead
    seat.given[INHERITED] = math.nan if job.picking == STAY else -math.log(job.size)
    reached = -1
    for block in range(first, stop):
        seat.start = block * BLOCK
        seat.count = min(BLOCK, job.size - seat.start)
        if job.phase == INDEX:
            reached = spread(job, seat, work_column(job, GUIDE) + 4 * seat.start, reached)
            continue
        seat.first[OLD] = seat.first[NEW] = seat.first[WORK] = seat.first[TABLE] = seat.start
        seat.address[PARTIALS] = job.tallies + block * job.tally_bytes
        seat.indices = 0
        if job.phase == MOVE:
            reached = _find_ancestors(job, seat, reached)
            call(job.interpreter, routines[ANCESTOR], seat.own)
        call(job.interpreter, routines[job.phase], seat.own)


@jitable
def _find_ancestors(job: Job, seat: Seat, reached: int) -> int:
    """Write those of the seat's block, and have it gather from them. `reached` is `spread`'s."""
    start = seat.start
    ancestors = job.new + ANCESTORS * job.stride + 4 * start
    if job.picking == STAY:
        for i in range(seat.count):
            indices(ancestors)[i] = start + i
        return reached
    seat.indices = ancestors
    if job.picking <= STRATIFIED:
        return spread(job, seat, ancestors, reached)
    draw(job, ancestors, start, seat.count, derived(job.seed, FOR_ANCESTORS))
    return reached
