"""Runs one work item of a phase: a few tiles, rows or blocks, on one thread."""

import math

from ....compiler.ir.segments import CONSTANTS, FLAGS, NEW, OLD, PARTIALS, STEP_INPUTS, TABLE, WORK
from ....compiler.ir.step_layout import (
    ANCESTORS,
    EXTRA_SCALAR,
    FINE_SHIFT,
    FOR_ANCESTORS,
    FOR_MOVES,
    INHERITED,
    MOVE,
    RECYCLE,
    SHIFT,
    STRATIFIED,
)
from ..vm.frame import TILE_SIZE
from ..vm.jit_cache import NativeFunction, build, jitable
from ..vm.primitives import call
from .block_filter import block_table, draw_block_candidates, resample_block
from .independent_resampling import draw_rows, recycle
from .launch_args import (
    BUILD_GUIDE_TABLE,
    DRAW_BLOCK_CANDIDATES,
    DRAW_ROWS,
    GUIDE_TABLE,
    NO_RESAMPLING,
    PER_ANCESTOR,
    PER_ELEMENT,
    PER_STEP,
    RESAMPLE_BLOCKS,
    Job,
    ThreadContext,
    as_job,
    as_program,
    as_thread,
    indices,
    work_column,
)
from .resampling import draw_ancestors, find_ordered_ancestors
from .rng import derive_seed


def item_function() -> NativeFunction:
    """Return the C function that runs a work item, given a thread context and the item's index."""
    return build(_run_item)


def _run_item(address: int, item: int) -> None:
    thread = as_thread(address)
    job = as_job(thread.job)
    if job.stop:
        return
    _prepare_thread(job, thread)
    first = job.low + item * job.per_item
    stop = min(first + job.per_item, job.high)
    if job.phase == DRAW_ROWS:
        draw_rows(job, thread, first, stop)
    elif job.phase == RECYCLE:
        recycle(job, thread, first, stop)
    elif job.phase == DRAW_BLOCK_CANDIDATES:
        for tile in range(first, stop):
            draw_block_candidates(job, thread, tile)
    elif job.phase == RESAMPLE_BLOCKS:
        for block in range(first, stop):
            resample_block(job, thread, block)
    else:
        _run_on_tiles(job, thread, first, stop)


@jitable
def _prepare_thread(job: Job, thread: ThreadContext) -> None:
    """Point the thread at the current step, and compute any hoisted terms that it lacks."""
    program = as_program(job.program)
    thread.address[OLD] = job.old
    thread.address[NEW] = job.new
    thread.address[WORK] = job.work
    thread.address[FLAGS] = job.record + job.flags_offset
    thread.stride[OLD] = thread.stride[NEW] = thread.stride[WORK] = job.stride
    thread.address[TABLE] = block_table(job)
    thread.stride[TABLE] = job.stride
    if thread.element != job.element or thread.program != job.program:
        thread.element = job.element
        thread.program = job.program
        thread.t = -1
        thread.table = program.table + job.element * program.table_bytes
        thread.address[CONSTANTS] = program.constants
        call(job.interpreter, program.routines[PER_ELEMENT], thread.self_address)
    if thread.t != job.t:
        thread.t = job.t
        thread.address[STEP_INPUTS] = program.step_inputs + (job.t - job.start) * program.step_bytes
        call(job.interpreter, program.routines[PER_STEP], thread.self_address)


@jitable
def _run_on_tiles(job: Job, thread: ThreadContext, first: int, stop: int) -> None:
    """Run the current phase's routine on each tile from `first` to `stop`."""
    routines = as_program(job.program).routines
    thread.seed = derive_seed(job.seed, FOR_MOVES)
    thread.scalars[SHIFT] = job.shift
    thread.scalars[FINE_SHIFT] = job.fine_shift
    thread.scalars[EXTRA_SCALAR] = job.average_lookahead
    thread.scalars[INHERITED] = (
        math.nan if job.step_scheme == NO_RESAMPLING else -math.log(job.size)
    )
    first_ancestor = -1
    for tile in range(first, stop):
        thread.start = tile * TILE_SIZE
        thread.count = min(TILE_SIZE, job.size - thread.start)
        if job.phase == BUILD_GUIDE_TABLE:
            first_ancestor = find_ordered_ancestors(
                job, thread, work_column(job, GUIDE_TABLE) + 4 * thread.start, first_ancestor
            )
            continue
        thread.first[OLD] = thread.first[NEW] = thread.first[WORK] = thread.first[TABLE] = (
            thread.start
        )
        thread.address[PARTIALS] = job.partials + tile * job.partials_bytes
        thread.indices = 0
        if job.phase == MOVE:
            first_ancestor = _find_ancestors(job, thread, first_ancestor)
            call(job.interpreter, routines[PER_ANCESTOR], thread.self_address)
        call(job.interpreter, routines[job.phase], thread.self_address)


@jitable
def _find_ancestors(job: Job, thread: ThreadContext, first_ancestor: int) -> int:
    """Write the ancestors of the thread's tile, and make the thread gather from them.

    `first_ancestor` and the result are as for `find_ordered_ancestors`.
    """
    start = thread.start
    ancestors = job.new + ANCESTORS * job.stride + 4 * start
    if job.step_scheme == NO_RESAMPLING:
        for i in range(thread.count):
            indices(ancestors)[i] = start + i
        return first_ancestor
    thread.indices = ancestors
    if job.step_scheme <= STRATIFIED:
        return find_ordered_ancestors(job, thread, ancestors, first_ancestor)
    draw_ancestors(job, ancestors, start, thread.count, derive_seed(job.seed, FOR_ANCESTORS))
    return first_ancestor
