"""The block particle filter in the CPU kernel (Rebeschini and van Handel, 2015).

The results have the same distribution as `core.block_step`. One thread resamples a whole block,
using a private `Job` that has only the fields that `kernel.resampling` reads.
"""

import math

from ....compiler.ir.segments import NEW, OLD, PARTIALS, TABLE, WORK
from ....compiler.ir.step_layout import (
    CDF,
    ESS,
    FINE_SHIFT,
    FOR_ANCESTORS,
    FOR_BLOCKS,
    FOR_MOVES,
    FOR_OFFSET,
    FOR_ROWS,
    INDEPENDENT,
    INHERITED,
    LARGEST,
    LOST,
    MOVE,
    MULTINOMIAL,
    RELATIVE_SUM,
    RESIDUAL,
    SHIFT,
    SQUARES,
    SUMMARY,
    SYSTEMATIC,
)
from ..vm.frame import TILE_SIZE
from ..vm.jit_cache import jitable
from ..vm.primitives import call
from ..vm.structs import CArray
from .independent_resampling import has_lost_track
from .launch_args import (
    ANCESTORS_OFFSET,
    BLOCK_ANCESTORS,
    BLOCK_CDF,
    BLOCK_COPY,
    CANDIDATE_LOGS,
    GUIDE_TABLE,
    PARTIALS_PER_BLOCK,
    ROW_LOGS,
    SUM_ROWS,
    Job,
    ThreadContext,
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
from .resampling import draw_ancestors, find_ordered_ancestors, preselect
from .rng import derive_seed, uniform


@jitable
def resamples_independently(job: Job) -> bool:
    """Return whether the step uses independent resampling. A step with no observation does not."""
    return job.scheme == INDEPENDENT and not as_program(job.program).is_unobserved


@jitable
def block_table(job: Job) -> int:
    """Return the address of the segment TABLE of the current batch element."""
    return job.block_tables + job.element * job.num_blocks * job.block_bytes


@jitable
def _partials(job: Job, tile: int, block: int) -> CArray[float]:
    """Return one block's partial reductions over one tile."""
    offset = job.partials_bytes - 8 * PARTIALS_PER_BLOCK * (job.num_blocks - block)
    return doubles(job.partials + tile * job.partials_bytes + offset)


@jitable
def _block_record(job: Job, block: int) -> CArray[float]:
    """Return the block's part of the record: its increment, then its ESS."""
    return doubles(job.record + 8 * (SUMMARY + 2 * job.num_moments + 2 * block))


@jitable
def combine_blocks(job: Job) -> float:
    """Return the sum of the blocks' increments, and record their lowest ESS as the step's."""
    increment = 0.0
    for block in range(job.num_blocks):
        increment += _block_record(job, block)[0]
        doubles(job.record)[ESS] = min(doubles(job.record)[ESS], _block_record(job, block)[1])
    return increment


@jitable
def draw_block_candidates(job: Job, thread: ThreadContext, tile: int) -> None:
    """Draw the candidates for a tile of rows, one candidate for every row at a time.

    The routine MOVE lets each candidate replace a block's selection, with probability equal to the
    candidate's share of the row's weight so far.
    """
    routines = as_program(job.program).routines
    thread.start = tile * TILE_SIZE
    thread.count = min(TILE_SIZE, job.size - thread.start)
    thread.first[OLD] = thread.first[NEW] = thread.first[TABLE] = thread.start
    thread.address[PARTIALS] = job.partials + tile * job.partials_bytes
    thread.indices = thread.self_address + ANCESTORS_OFFSET
    thread.scalars[INHERITED] = -math.log(job.candidates) if job.draws_ancestors else math.nan
    for candidate in range(job.candidates):
        seed = derive_seed(job.seed, FOR_ROWS + candidate)
        if job.draws_ancestors:
            draw_ancestors(
                job, thread.indices, thread.start, thread.count, derive_seed(seed, FOR_ANCESTORS)
            )
        else:
            for i in range(thread.count):
                indices(thread.indices)[i] = candidate
        thread.seed = derive_seed(seed, FOR_MOVES)
        thread.scalars[SHIFT] = candidate
        call(job.interpreter, routines[MOVE], thread.self_address)
    call(job.interpreter, routines[SUM_ROWS], thread.self_address)


@jitable
def resample_block(job: Job, thread: ThreadContext, block: int) -> None:
    """Record a block's increment and ESS, and resample the block to equal weights."""
    log_weights = block_table(job) + block * job.block_bytes
    record = _block_record(job, block)
    largest = -math.inf
    for tile in range(job.num_tiles):
        largest = max(largest, _partials(job, tile, block)[LARGEST])
    block_job = as_job(thread.block_job)
    block_job.seed = derive_seed(derive_seed(job.seed, FOR_BLOCKS), block)
    is_classical = job.scheme != INDEPENDENT and not as_program(job.program).is_unobserved
    block_job.scheme = job.scheme if is_classical else SYSTEMATIC
    if not resamples_independently(job):
        record[1] = _compute_cdf(job, thread, log_weights, largest)
        record[0] = largest + math.log(block_job.total * job.size)
    elif _record_row_sums(job, block, largest):
        record[1] = job.size
        return
    else:
        for row in range(job.size):
            # The rows that have any weight replace those that have none.
            has_weight = read(log_weights, row, job.is_f64) > -math.inf
            write(log_weights, row, job.is_f64, 0.0 if has_weight else -math.inf)
        record[1] = _compute_cdf(job, thread, log_weights, 0.0)
    if 0 < block_job.total < math.inf:
        _choose_ancestors(block_job, thread)
        starts = longs(job.block_starts)
        for position in range(starts[block], starts[block + 1]):
            _gather_coordinate(job, block_job, longs(job.block_coordinates)[position])


@jitable
def _record_row_sums(job: Job, block: int, largest: float) -> bool:
    """Record a block's increment and any lost track. Return whether every row has some weight."""
    total = typical = single = 0.0
    for tile in range(job.num_tiles):
        partials = _partials(job, tile, block)
        total += partials[RELATIVE_SUM] * math.exp(partials[LARGEST] - largest)
        typical += partials[ROW_LOGS] / job.size
        single += partials[CANDIDATE_LOGS] / job.size
    _block_record(job, block)[0] = largest + math.log(total / job.size)
    if has_lost_track(largest, typical, single):
        doubles(job.record)[LOST] = 1.0
    return typical > -math.inf


@jitable
def _compute_cdf(job: Job, thread: ThreadContext, log_weights: int, largest: float) -> float:
    """Compute the CDF of a block's log weights in the thread's `block_job`, and return the ESS."""
    block_job = as_job(thread.block_job)
    routine = as_program(job.program).routines[BLOCK_CDF]
    thread.address[TABLE] = log_weights
    thread.address[WORK] = block_job.work
    thread.address[PARTIALS] = block_job.partials
    thread.scalars[SHIFT] = largest
    thread.scalars[FINE_SHIFT] = 1 / job.size
    total = squares = 0.0
    for tile in range(job.num_tiles):
        thread.count = min(TILE_SIZE, job.size - tile * TILE_SIZE)
        thread.first[TABLE] = thread.first[WORK] = tile * TILE_SIZE
        call(job.interpreter, routine, thread.self_address)
        doubles(block_job.weight_before)[tile] = total
        total += doubles(work_column(block_job, CDF))[tile * TILE_SIZE + thread.count - 1]
        squares += doubles(block_job.partials)[SQUARES]
    block_job.total = total
    return min(total * total / squares, job.size) if total > 0 else 0.0


@jitable
def _choose_ancestors(block_job: Job, thread: ThreadContext) -> None:
    """Fill the column BLOCK_ANCESTORS by the job's resampling scheme."""
    ancestors = work_column(block_job, BLOCK_ANCESTORS)
    block_job.step_scheme = block_job.scheme
    block_job.num_preselected = 0
    block_job.offset = uniform(block_job.seed, FOR_OFFSET)
    if block_job.scheme >= RESIDUAL:
        preselect(block_job)
    are_drawn = block_job.scheme >= MULTINOMIAL
    if are_drawn:
        # The draws need a guide table, which holds the ancestors of evenly spaced points.
        block_job.step_scheme = SYSTEMATIC
        block_job.offset = 1.0
    spaced = work_column(block_job, GUIDE_TABLE) if are_drawn else ancestors
    first_ancestor = -1
    for tile in range(block_job.num_tiles if block_job.num_preselected < block_job.size else 0):
        thread.start = tile * TILE_SIZE
        thread.count = min(TILE_SIZE, block_job.size - thread.start)
        first_ancestor = find_ordered_ancestors(
            block_job, thread, spaced + 4 * thread.start, first_ancestor
        )
    if are_drawn:
        draw_ancestors(
            block_job, ancestors, 0, block_job.size, derive_seed(block_job.seed, FOR_ANCESTORS)
        )


@jitable
def _gather_coordinate(job: Job, block_job: Job, coordinate: int) -> None:
    """Replace one coordinate of each new particle with that of its ancestor in the block."""
    column = job.new + longs(job.columns)[2 * coordinate] * job.stride
    is_f64 = longs(job.columns)[2 * coordinate + 1]
    copy = work_column(block_job, BLOCK_COPY)
    ancestors = indices(work_column(block_job, BLOCK_ANCESTORS))
    size = job.size
    if is_f64:
        for i in range(size):
            doubles(copy)[i] = doubles(column)[ancestors[i]]
    else:
        for i in range(size):
            singles(copy)[i] = singles(column)[ancestors[i]]
    for word in range(size if is_f64 else (size + 1) // 2):
        longs(column)[word] = longs(copy)[word]
