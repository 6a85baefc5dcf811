"""Independent resampling. A row's candidates come a block at a time, and only its pick is kept.

See `resampling.independent` and `resampling.recycling`, whose law this has.
"""

import math

from ....resampling.independent import LOST_TRACK_MARGIN, REMOTE_LOG_LIKELIHOOD
from ....resampling.recycling import MIN_RECYCLED_ROWS
from ..vm.frame import BLOCK, LANES
from ..vm.jit_cache import jitable
from ..vm.primitives import call
from ..vm.structs import CArray
from .launch_args import (
    ANCESTOR,
    ANCESTORS,
    CHOSEN,
    EXTRA_SCALAR,
    INHERITED,
    LARGEST,
    LOG_WEIGHTS,
    LOST,
    MOVE,
    NEW,
    OLD,
    PARTIALS,
    PICKS,
    RECYCLE,
    RECYCLE_MAX,
    RECYCLE_REST,
    RECYCLE_SUM,
    RELATIVE_SUM,
    ROW_FIRST,
    ROW_LOG,
    ROW_OWN,
    ROW_REST,
    ROW_SUM,
    ROW_TOP,
    SCRATCH,
    SECOND_LARGEST,
    SECOND_SUM,
    SHARES,
    TABLE,
    WORK,
    Job,
    Seat,
    as_program,
    doubles,
    indices,
    longs,
    read,
    singles,
    work_column,
    write,
)
from .resampling import draw
from .rng import FOR_ANCESTORS, FOR_MOVES, FOR_PICK, FOR_ROWS, derived, uniform

SPARE_STRIDE = 4 * BLOCK
"""Bytes in a float32 column of `Seat.spare`."""

TILE_ROW = 8 * BLOCK + 64
"""Bytes in a row of `Seat.tile`. The extra cache line keeps its rows in different sets."""


@jitable
def _by_row(job: Job, column: int) -> CArray[float]:
    return doubles(work_column(job, column))


@jitable
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > -math.inf else max(a, b)


@jitable
def _table_at(job: Job, candidate: int, place: int) -> int:
    """The address of a candidate's log weight in the row at that place of its group."""
    return job.table + (candidate * job.pitch + place) * (8 if job.is_f64 else 4)


@jitable
def draw_rows(job: Job, seat: Seat, first: int, stop: int) -> None:
    """Fill these rows. Where all have the same ancestors, the law of each is worked out once."""
    routines = as_program(job.program).routines
    seat.address[NEW] = seat.spare
    seat.stride[NEW] = SPARE_STRIDE
    seat.first[NEW] = 0
    seat.address[PARTIALS] = seat.tally
    seat.indices = seat.own + CHOSEN if job.drawn else 0
    seat.given[INHERITED] = -math.log(job.candidates) if job.drawn else math.nan
    for start in range(0, job.candidates, BLOCK):
        seat.start = start
        seat.count = min(BLOCK, job.candidates - start)
        seat.first[OLD] = seat.first[WORK] = 0 if job.drawn else start
        for row in range(first, stop):
            seed = derived(job.seed, FOR_ROWS + row)
            if job.drawn:
                draw(job, seat.indices, start, seat.count, derived(seed, FOR_ANCESTORS))
            if job.drawn or row == first:
                call(job.interpreter, routines[ANCESTOR], seat.own)
            seat.seed = derived(seed, FOR_MOVES)
            call(job.interpreter, routines[MOVE], seat.own)
            _take_in(job, seat, row, uniform(derived(seed, FOR_PICK), start))
            if job.weighted:
                _tabulate(job, seat, row - job.low, row + 1 == stop)
    for row in range(first, stop):
        top = _by_row(job, ROW_TOP)[row]
        total = _by_row(job, ROW_SUM)[row]
        _by_row(job, ROW_LOG)[row] = top + math.log(total)
        if job.weighted:
            write(work_column(job, RECYCLE_MAX), row, job.is_f64, top)
            write(work_column(job, RECYCLE_SUM), row, job.is_f64, total)
            write(work_column(job, RECYCLE_REST), row, job.is_f64, _by_row(job, ROW_REST)[row])


@jitable
def _take_in(job: Job, seat: Seat, row: int, u: float) -> None:
    """Add a block to its row. The pick moves into it with the chance of its share so far."""
    tops = _by_row(job, ROW_TOP)
    sums = _by_row(job, ROW_SUM)
    rests = _by_row(job, ROW_REST)
    tally = doubles(seat.tally)
    top = tally[LARGEST]
    total = tally[RELATIVE_SUM]
    if seat.start == 0:
        tops[row] = top
        sums[row] = 0.0
        rests[row] = -math.inf
        _by_row(job, ROW_FIRST)[row] = read(seat.spare + LOG_WEIGHTS * SPARE_STRIDE, 0, job.is_f64)
    if job.weighted:  # The log of the sum of all the weights below the row's top.
        if top < tops[row]:
            own = top + math.log(total)
        else:
            own = tally[SECOND_LARGEST] + math.log(tally[SECOND_SUM])
        earlier = tops[row] + math.log(sums[row]) if top > tops[row] else rests[row]
        rests[row] = _log_add(earlier, own)
    factor = math.exp(-abs(top - tops[row]))  # From the lower of the two tops to the higher.
    if top > tops[row]:
        tops[row] = top
        sums[row] *= factor
        factor = 1.0
    sums[row] += total * factor
    if seat.start == 0 or u * sums[row] < total * factor:
        k = search(seat.address[SCRATCH], seat.count, job.is_f64, u * sums[row] / factor)
        _keep(job, seat, row, k)


@jitable
def _keep(job: Job, seat: Seat, row: int, k: int) -> None:
    """Make candidate k of the seat's block the row's new particle."""
    indices(work_column(job, PICKS))[row] = seat.start + k
    _by_row(job, ROW_OWN)[row] = read(seat.spare + LOG_WEIGHTS * SPARE_STRIDE, k, job.is_f64)
    ancestor = seat.chosen[k] if job.drawn else seat.start + k
    indices(job.new + ANCESTORS * job.stride)[row] = ancestor
    for coordinate in range(job.width):
        column = longs(job.columns)[2 * coordinate]
        is_f64 = longs(job.columns)[2 * coordinate + 1]
        value = read(seat.spare + column * SPARE_STRIDE, k, is_f64)
        write(job.new + column * job.stride, row, is_f64, value)


@jitable
def _tabulate(job: Job, seat: Seat, place: int, is_last: bool) -> None:
    """Keep a block's log weights. Rows are innermost in the table, so sixteen go in at once."""
    log_weights = longs(seat.spare + LOG_WEIGHTS * SPARE_STRIDE)
    tile_row = longs(seat.tile + place % LANES * TILE_ROW)
    for word in range(seat.count if job.is_f64 else (seat.count + 1) // 2):
        tile_row[word] = log_weights[word]
    if is_last or place % LANES == LANES - 1:
        for k in range(seat.count):
            line = _table_at(job, seat.start + k, place & -LANES)
            for i in range(LANES):
                if job.is_f64:
                    doubles(line)[i] = doubles(seat.tile + i * TILE_ROW)[k]
                else:
                    singles(line)[i] = singles(seat.tile + i * TILE_ROW)[k]


@jitable
def search(weights: int, count: int, is_f64: int, point: float) -> int:
    """The first place at which the running sum exceeds `point`. It has weight, if any has."""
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
def recycle(job: Job, seat: Seat, first: int, stop: int) -> None:
    """Weight these rows by the candidates of the others in their group."""
    routine = as_program(job.program).routines[RECYCLE]
    size = job.high - job.low
    reach = min(size, max(job.candidates, MIN_RECYCLED_ROWS))  # How many rows each one consults.
    seat.address[PARTIALS] = seat.tally
    for row in range(first, stop):
        if not _by_row(job, ROW_LOG)[row] > -math.inf:
            continue
        own = _by_row(job, ROW_OWN)[row]
        seat.given[EXTRA_SCALAR] = own
        seat.address[TABLE] = _table_at(job, indices(work_column(job, PICKS))[row], 0)
        place = row - job.low if reach < size else 0
        left = reach
        shares = 0.0
        while left:
            seat.count = min(BLOCK, left, size - place)
            seat.first[TABLE] = place
            seat.first[WORK] = job.low + place
            call(job.interpreter, routine, seat.own)
            shares += doubles(seat.tally)[SHARES]
            place = (place + seat.count) % size
            left -= seat.count
        _by_row(job, ROW_LOG)[row] = own - math.log(shares / reach)


@jitable
def weigh_rows(job: Job) -> float:
    """Write the new particles' weights, and return the log of their sum."""
    logs = _by_row(job, ROW_LOG)
    top = -math.inf
    filled = 0
    for row in range(job.size):
        top = max(top, logs[row])
        filled += logs[row] != -math.inf
    total = 0.0
    for row in range(job.size):
        total += 0.0 if logs[row] == -math.inf else math.exp(logs[row] - top)
    equal = -math.log(max(filled, 1))
    for row in range(job.size):
        value = logs[row] - top - math.log(total) if job.weighted else equal
        value = value if logs[row] != -math.inf else -math.inf
        write(job.new + LOG_WEIGHTS * job.stride, row, job.is_f64, value)
    doubles(job.record)[LOST] = not job.weighted and _is_lost(job, top)
    return top + math.log(total / job.size)


@jitable
def _is_lost(job: Job, top: float) -> bool:
    """Whether the best row, of log weight `top`, is far above a typical one."""
    typical = 0.0  # The mean log weight of a row.
    single = 0.0  # That of one candidate.
    for row in range(job.size):
        typical += _by_row(job, ROW_LOG)[row] / job.size
        single += _by_row(job, ROW_FIRST)[row] / job.size
    return is_far(top, typical, single)


@jitable
def is_far(top: float, typical: float, single: float) -> bool:
    """As `lost_track`, from the log weights of the best row, a typical one and one candidate."""
    gain = typical - single
    least = (
        min(max(gain / 2, LOST_TRACK_MARGIN / 5), LOST_TRACK_MARGIN)
        if typical < REMOTE_LOG_LIKELIHOOD
        else LOST_TRACK_MARGIN
    )
    return math.inf > top - typical > max(gain / 4, least)
