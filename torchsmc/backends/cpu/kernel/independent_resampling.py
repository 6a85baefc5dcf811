"""Independent resampling in the CPU kernel (Lamberti, Petetin, Desbouvries and Septier, 2017).

A row's candidates are drawn a tile at a time, and only the selected candidate is stored. The
results have the same distribution as `resampling.independent` and `resampling.recycling`.
"""

import math

from ....compiler.ir.segments import NEW, OLD, PARTIALS, SCRATCH, TABLE, WORK
from ....compiler.ir.step_layout import (
    ANCESTORS,
    EXTRA_SCALAR,
    FOR_ANCESTORS,
    FOR_MOVES,
    FOR_ROWS,
    FOR_SELECTION,
    INHERITED,
    LARGEST,
    LOG_WEIGHTS,
    LOST,
    MOVE,
    RECYCLE,
    RECYCLE_MAX,
    RECYCLE_REST,
    RECYCLE_SUM,
    RELATIVE_SUM,
    SECOND_LARGEST,
    SECOND_SUM,
    SHARES,
)
from ....resampling.lost_track import LOST_TRACK_MARGIN, REMOTE_LOG_LIKELIHOOD
from ....resampling.recycling import MIN_RECYCLED_ROWS
from ...numerics.vectors import LANES
from ..vm.frame import TILE_SIZE
from ..vm.jit_cache import jitable
from ..vm.primitives import call
from ..vm.structs import CArray
from .launch_args import (
    ANCESTORS_OFFSET,
    PER_ANCESTOR,
    ROW_FIRST,
    ROW_LOG_WEIGHT,
    ROW_MAX,
    ROW_REST,
    ROW_SELECTED,
    ROW_SUM,
    SELECTED,
    Job,
    ThreadContext,
    as_program,
    doubles,
    indices,
    longs,
    read,
    singles,
    work_column,
    write,
)
from .resampling import draw_ancestors
from .rng import derive_seed, uniform

CANDIDATE_STRIDE = 4 * TILE_SIZE
"""The bytes in a float32 column of `ThreadContext.candidate_buffer`."""

TRANSPOSE_ROW_BYTES = 8 * TILE_SIZE + 64
"""The bytes in a row of the transpose buffer. The extra 64 put its rows in different cache sets."""


@jitable
def _row_column(job: Job, column: int) -> CArray[float]:
    return doubles(work_column(job, column))


@jitable
def _log_add(a: float, b: float) -> float:
    """Return log(exp(a) + exp(b))."""
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > -math.inf else max(a, b)


@jitable
def _table_address(job: Job, candidate: int, position: int) -> int:
    """Return the address of a candidate's log weight, for the row at `position` in its group."""
    return job.table + (candidate * job.pitch + position) * (8 if job.is_f64 else 4)


@jitable
def draw_rows(job: Job, thread: ThreadContext, first: int, stop: int) -> None:
    """Draw the candidates of the rows from `first` to `stop`, and select one from each row.

    If all rows have the same ancestors, each ancestor's proposal is computed only once.
    """
    routines = as_program(job.program).routines
    thread.address[NEW] = thread.candidate_buffer
    thread.stride[NEW] = CANDIDATE_STRIDE
    thread.first[NEW] = 0
    thread.address[PARTIALS] = thread.partials
    thread.indices = thread.self_address + ANCESTORS_OFFSET if job.draws_ancestors else 0
    thread.scalars[INHERITED] = -math.log(job.candidates) if job.draws_ancestors else math.nan
    for start in range(0, job.candidates, TILE_SIZE):
        thread.start = start
        thread.count = min(TILE_SIZE, job.candidates - start)
        thread.first[OLD] = thread.first[WORK] = 0 if job.draws_ancestors else start
        for row in range(first, stop):
            seed = derive_seed(job.seed, FOR_ROWS + row)
            if job.draws_ancestors:
                draw_ancestors(
                    job, thread.indices, start, thread.count, derive_seed(seed, FOR_ANCESTORS)
                )
            if job.draws_ancestors or row == first:
                call(job.interpreter, routines[PER_ANCESTOR], thread.self_address)
            thread.seed = derive_seed(seed, FOR_MOVES)
            call(job.interpreter, routines[MOVE], thread.self_address)
            _add_tile_to_row(job, thread, row, uniform(derive_seed(seed, FOR_SELECTION), start))
            if job.weighted:
                _store_log_weights(job, thread, row - job.low, row + 1 == stop)
    for row in range(first, stop):
        largest = _row_column(job, ROW_MAX)[row]
        total = _row_column(job, ROW_SUM)[row]
        _row_column(job, ROW_LOG_WEIGHT)[row] = largest + math.log(total)
        if job.weighted:
            write(work_column(job, RECYCLE_MAX), row, job.is_f64, largest)
            write(work_column(job, RECYCLE_SUM), row, job.is_f64, total)
            write(work_column(job, RECYCLE_REST), row, job.is_f64, _row_column(job, ROW_REST)[row])


@jitable
def _add_tile_to_row(job: Job, thread: ThreadContext, row: int, u: float) -> None:
    """Add a tile of candidates to a row's running sums, and update the row's selection.

    The selection moves into the tile with probability equal to its share of the weight so far.
    """
    maxima = _row_column(job, ROW_MAX)
    sums = _row_column(job, ROW_SUM)
    rests = _row_column(job, ROW_REST)
    partials = doubles(thread.partials)
    largest = partials[LARGEST]
    total = partials[RELATIVE_SUM]
    if thread.start == 0:
        maxima[row] = largest
        sums[row] = 0.0
        rests[row] = -math.inf
        _row_column(job, ROW_FIRST)[row] = read(
            thread.candidate_buffer + LOG_WEIGHTS * CANDIDATE_STRIDE, 0, job.is_f64
        )
    if job.weighted:  # Update the log sum of the weights below the row's largest.
        if largest < maxima[row]:
            tile_rest = largest + math.log(total)
        else:
            tile_rest = partials[SECOND_LARGEST] + math.log(partials[SECOND_SUM])
        earlier = maxima[row] + math.log(sums[row]) if largest > maxima[row] else rests[row]
        rests[row] = _log_add(earlier, tile_rest)
    factor = math.exp(-abs(largest - maxima[row]))  # Rescales from the lower maximum to the higher.
    if largest > maxima[row]:
        maxima[row] = largest
        sums[row] *= factor
        factor = 1.0
    sums[row] += total * factor
    if thread.start == 0 or u * sums[row] < total * factor:
        k = search_weights(
            thread.address[SCRATCH], thread.count, job.is_f64, u * sums[row] / factor
        )
        _select_candidate(job, thread, row, k)


@jitable
def _select_candidate(job: Job, thread: ThreadContext, row: int, k: int) -> None:
    """Make candidate k of the thread's tile the row's new particle."""
    indices(work_column(job, SELECTED))[row] = thread.start + k
    _row_column(job, ROW_SELECTED)[row] = read(
        thread.candidate_buffer + LOG_WEIGHTS * CANDIDATE_STRIDE, k, job.is_f64
    )
    ancestor = thread.ancestors[k] if job.draws_ancestors else thread.start + k
    indices(job.new + ANCESTORS * job.stride)[row] = ancestor
    for coordinate in range(job.width):
        column = longs(job.columns)[2 * coordinate]
        is_f64 = longs(job.columns)[2 * coordinate + 1]
        value = read(thread.candidate_buffer + column * CANDIDATE_STRIDE, k, is_f64)
        write(job.new + column * job.stride, row, is_f64, value)


@jitable
def _store_log_weights(job: Job, thread: ThreadContext, position: int, is_last: bool) -> None:
    """Copy the log weights of a tile of candidates into `Job.table`, by the transpose buffer.

    Rows are innermost in the table, so sixteen rows are collected and then written together.
    """
    log_weights = longs(thread.candidate_buffer + LOG_WEIGHTS * CANDIDATE_STRIDE)
    buffer_row = longs(thread.transpose_buffer + position % LANES * TRANSPOSE_ROW_BYTES)
    for word in range(thread.count if job.is_f64 else (thread.count + 1) // 2):
        buffer_row[word] = log_weights[word]
    if is_last or position % LANES == LANES - 1:
        for k in range(thread.count):
            line = _table_address(job, thread.start + k, position & -LANES)
            for i in range(LANES):
                if job.is_f64:
                    doubles(line)[i] = doubles(thread.transpose_buffer + i * TRANSPOSE_ROW_BYTES)[k]
                else:
                    singles(line)[i] = singles(thread.transpose_buffer + i * TRANSPOSE_ROW_BYTES)[k]


@jitable
def search_weights(weights: int, count: int, is_f64: int, point: float) -> int:
    """Return the first index at which the cumulative weight exceeds `point`.

    The index has a positive weight, unless all the weights are zero.
    """
    k = 0
    while k + 8 < count:
        group = 0.0
        for i in range(8):
            group += read(weights, k + i, is_f64)
        if group > point:
            break
        point -= group
        k += 8
    while k < count - 1 and read(weights, k, is_f64) <= point:
        point -= read(weights, k, is_f64)
        k += 1
    while k > 0 and read(weights, k, is_f64) == 0:
        k -= 1
    return k


@jitable
def recycle(job: Job, thread: ThreadContext, first: int, stop: int) -> None:
    """Compute the I-SIR-w weights of some rows, using the candidates of the rest of their group."""
    routine = as_program(job.program).routines[RECYCLE]
    size = job.high - job.low
    num_consulted = min(size, max(job.candidates, MIN_RECYCLED_ROWS))
    thread.address[PARTIALS] = thread.partials
    for row in range(first, stop):
        if not _row_column(job, ROW_LOG_WEIGHT)[row] > -math.inf:
            continue
        selected = _row_column(job, ROW_SELECTED)[row]
        thread.scalars[EXTRA_SCALAR] = selected
        thread.address[TABLE] = _table_address(job, indices(work_column(job, SELECTED))[row], 0)
        position = row - job.low if num_consulted < size else 0
        left = num_consulted
        shares = 0.0
        while left:
            thread.count = min(TILE_SIZE, left, size - position)
            thread.first[TABLE] = position
            thread.first[WORK] = job.low + position
            call(job.interpreter, routine, thread.self_address)
            shares += doubles(thread.partials)[SHARES]
            position = (position + thread.count) % size
            left -= thread.count
        _row_column(job, ROW_LOG_WEIGHT)[row] = selected - math.log(shares / num_consulted)


@jitable
def write_row_weights(job: Job) -> float:
    """Write the new particles' normalised log weights, and return the log mean of the rows'."""
    logs = _row_column(job, ROW_LOG_WEIGHT)
    largest = -math.inf
    filled = 0
    for row in range(job.size):
        largest = max(largest, logs[row])
        filled += logs[row] != -math.inf
    total = 0.0
    for row in range(job.size):
        total += 0.0 if logs[row] == -math.inf else math.exp(logs[row] - largest)
    equal = -math.log(max(filled, 1))
    for row in range(job.size):
        value = logs[row] - largest - math.log(total) if job.weighted else equal
        value = value if logs[row] != -math.inf else -math.inf
        write(job.new + LOG_WEIGHTS * job.stride, row, job.is_f64, value)
    doubles(job.record)[LOST] = not job.weighted and _rows_lost_track(job, largest)
    return largest + math.log(total / job.size)


@jitable
def _rows_lost_track(job: Job, largest: float) -> bool:
    """Return whether the best row, whose log weight is `largest`, is far above a typical row."""
    typical = 0.0  # The mean log weight of a row.
    single = 0.0  # The mean log weight of one candidate.
    for row in range(job.size):
        typical += _row_column(job, ROW_LOG_WEIGHT)[row] / job.size
        single += _row_column(job, ROW_FIRST)[row] / job.size
    return has_lost_track(largest, typical, single)


@jitable
def has_lost_track(largest: float, typical: float, single: float) -> bool:
    """Apply the test of `resampling.lost_track` for an observation beyond every candidate.

    The arguments are the log weights of the best row, a typical row and a typical candidate.
    """
    gain = typical - single
    least = (
        min(max(gain / 2, LOST_TRACK_MARGIN / 5), LOST_TRACK_MARGIN)
        if typical < REMOTE_LOG_LIKELIHOOD
        else LOST_TRACK_MARGIN
    )
    return math.inf > largest - typical > max(gain / 4, least)
