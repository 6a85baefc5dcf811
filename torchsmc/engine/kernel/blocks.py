"""The share of a phase that one thread takes at a time: some blocks, or some rows."""

import math
from functools import cache
from typing import Any

from ...compiler.machine.building import build, call, inner
from ...compiler.machine.frame import BLOCK, CONSTANTS, ROW
from .ancestors import draw, spread
from .job import (
    ANCESTOR,
    ANCESTORS,
    FINE,
    FLAGS,
    GUIDE,
    INDEX,
    INHERITED,
    MEMBER,
    MOVE,
    NEW,
    OLD,
    OTHER,
    RECYCLE,
    ROWS,
    SHIFT,
    STAY,
    STEP,
    STRATIFIED,
    TALLY,
    WORK,
    as_job,
    as_program,
    as_seat,
    derived,
    indices,
)
from .rows import draw_rows, recycle


@cache
def task() -> Any:
    """The C function that takes a seat and the number of an item in its job's phase."""

    def make(digest: int) -> Any:
        def do_item(address: int, item: int) -> None:
            seat = as_seat(address)
            job = as_job(seat.job)
            if digest and not job.stop:
                _prepare(job, seat)
                first = job.low + item * job.items
                stop = min(first + job.items, job.high)
                if job.phase == ROWS:
                    draw_rows(job, seat, first, stop)
                elif job.phase == RECYCLE:
                    recycle(job, seat, first, stop)
                else:
                    _on_blocks(job, seat, first, stop)

        return do_item

    return build(make)


@inner
def _prepare(job: Any, seat: Any) -> None:
    """Work out what all the particles of this member and step share, unless the seat has."""
    program = as_program(job.program)
    seat.address[OLD], seat.address[NEW], seat.address[WORK] = job.old, job.new, job.work
    seat.stride[OLD] = seat.stride[NEW] = seat.stride[WORK] = job.stride
    seat.address[FLAGS] = job.record + job.flags
    if seat.member != job.member or seat.program != job.program:
        seat.member, seat.program, seat.now = job.member, job.program, -1
        seat.table = program.table + job.member * program.table_bytes
        seat.address[CONSTANTS] = program.constants
        call(job.interpreter, program.routines[MEMBER], seat.own)
    if seat.now != job.now:
        seat.now = job.now
        seat.address[ROW] = program.rows + (job.now - job.start) * program.row_bytes
        call(job.interpreter, program.routines[STEP], seat.own)


@inner
def _on_blocks(job: Any, seat: Any, first: int, stop: int) -> None:
    routines, j = as_program(job.program).routines, -1
    seat.seed, seat.given[SHIFT], seat.given[OTHER] = derived(job.seed, 0), job.shift, job.other
    seat.given[FINE] = job.fine
    seat.given[INHERITED] = math.nan if job.picking == STAY else -math.log(job.size)
    for block in range(first, stop):
        start = seat.start = block * BLOCK
        count = seat.count = min(BLOCK, job.size - start)
        if job.phase == INDEX:
            j = spread(job, seat, job.work + GUIDE * job.stride + 4 * start, j)
            continue
        seat.first[OLD] = seat.first[NEW] = seat.first[WORK] = start
        seat.address[TALLY], seat.indices = job.tallies + block * job.tally_bytes, 0
        if job.phase == MOVE:
            ancestors = job.new + ANCESTORS * job.stride + 4 * start
            if job.picking == STAY:
                for i in range(count):
                    indices(ancestors)[i] = start + i
            elif job.picking <= STRATIFIED:
                seat.indices, j = ancestors, spread(job, seat, ancestors, j)
            else:
                seat.indices = ancestors
                draw(job, ancestors, start, count, derived(job.seed, 1))
            call(job.interpreter, routines[ANCESTOR], seat.own)
        call(job.interpreter, routines[job.phase], seat.own)
