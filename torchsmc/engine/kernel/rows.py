"""Independent resampling. A row's candidates come a block at a time, and only its pick is kept.

See `resampling.independent` and `resampling.recycling`, whose law this has.
"""

import math
from typing import Any

from ...compiler.machine.building import call, inner
from ...compiler.machine.frame import BLOCK, LANES
from ...resampling.independent import FAR, REMOTE
from ...resampling.recycling import FEWEST_ROWS
from .ancestors import draw
from .job import (
    ANCESTOR,
    ANCESTORS,
    CHOSEN,
    INHERITED,
    LOG_WEIGHTS,
    LOST,
    MOVE,
    NEW,
    OLD,
    OTHER,
    PICKS,
    RECYCLE,
    REST,
    ROW_FIRST,
    ROW_LOG,
    ROW_OWN,
    ROW_REST,
    ROW_SUM,
    ROW_TOP,
    SCRATCH,
    SUM,
    TABLE,
    TALLY,
    TOP,
    WORK,
    as_program,
    derived,
    doubles,
    indices,
    longs,
    read,
    singles,
    uniform,
    write,
)

_SPARE_STRIDE, _TILE_ROW = 4 * BLOCK, 8 * BLOCK + 64


@inner
def _column(job: Any, number: int) -> Any:
    return doubles(job.work + number * job.stride)


@inner
def _log_add(a: float, b: float) -> float:
    return max(a, b) + math.log1p(math.exp(-abs(a - b))) if min(a, b) > -math.inf else max(a, b)


@inner
def draw_rows(job: Any, seat: Any, first: int, stop: int) -> None:
    """Fill these rows. Where all have the same ancestors, the law of each is worked out once."""
    routines, wide = as_program(job.program).routines, job.wide
    seat.address[NEW], seat.stride[NEW], seat.first[NEW] = seat.spare, _SPARE_STRIDE, 0
    seat.address[TALLY], seat.indices = seat.tally, seat.own + CHOSEN if job.drawn else 0
    seat.given[INHERITED] = -math.log(job.candidates) if job.drawn else math.nan
    for start in range(0, job.candidates, BLOCK):
        seat.start, seat.count = start, min(BLOCK, job.candidates - start)
        seat.first[OLD] = seat.first[WORK] = 0 if job.drawn else start
        for row in range(first, stop):
            seed = derived(job.seed, 8 + row)
            if job.drawn:
                draw(job, seat.indices, start, seat.count, derived(seed, 1))
            if job.drawn or row == first:
                call(job.interpreter, routines[ANCESTOR], seat.own)
            seat.seed = derived(seed, 0)
            call(job.interpreter, routines[MOVE], seat.own)
            _take_in(job, seat, row, uniform(derived(seed, 2), start))
            if job.weighted:
                _tabulate(job, seat, row - job.low, row + 1 == stop)
    for row in range(first, stop):
        top, total = _column(job, ROW_TOP)[row], _column(job, ROW_SUM)[row]
        _column(job, ROW_LOG)[row] = top + math.log(total)
        if job.weighted:
            write(job.work + TOP * job.stride, row, wide, top)
            write(job.work + SUM * job.stride, row, wide, total)
            write(job.work + REST * job.stride, row, wide, _column(job, ROW_REST)[row])


@inner
def _take_in(job: Any, seat: Any, row: int, u: float) -> None:
    """Add a block to its row. The pick moves into it with the chance of its share so far."""
    tops, sums, rests = _column(job, ROW_TOP), _column(job, ROW_SUM), _column(job, ROW_REST)
    tally, weights = doubles(seat.tally), seat.spare + LOG_WEIGHTS * _SPARE_STRIDE
    top, total = tally[0], tally[1]
    if seat.start == 0:
        tops[row], sums[row], rests[row] = top, 0.0, -math.inf
        _column(job, ROW_FIRST)[row] = read(weights, 0, job.wide)
    if job.weighted:  # The log of the sum of all the weights below the row's top.
        own = top + math.log(total) if top < tops[row] else tally[2] + math.log(tally[3])
        earlier = tops[row] + math.log(sums[row]) if top > tops[row] else rests[row]
        rests[row] = _log_add(earlier, own)
    factor = math.exp(-abs(top - tops[row]))
    if top > tops[row]:
        tops[row], sums[row], factor = top, sums[row] * factor, 1.0
    sums[row] += total * factor
    if seat.start == 0 or u * sums[row] < total * factor:
        k = _search(seat.address[SCRATCH], seat.count, job.wide, u * sums[row] / factor)
        indices(job.work + PICKS * job.stride)[row] = seat.start + k
        _column(job, ROW_OWN)[row] = read(weights, k, job.wide)
        ancestor = seat.chosen[k] if job.drawn else seat.start + k
        indices(job.new + ANCESTORS * job.stride)[row] = ancestor
        for coordinate in range(job.width):
            column, wide = (
                longs(job.columns)[2 * coordinate],
                longs(job.columns)[2 * coordinate + 1],
            )
            value = read(seat.spare + column * _SPARE_STRIDE, k, wide)
            write(job.new + column * job.stride, row, wide, value)


@inner
def _tabulate(job: Any, seat: Any, place: int, is_last: bool) -> None:
    """Keep a block's log weights. Rows are innermost in the table, so sixteen go in at once."""
    weights, tile = seat.spare + LOG_WEIGHTS * _SPARE_STRIDE, seat.tile + place % LANES * _TILE_ROW
    for word in range((seat.count << job.wide) + 1 >> 1):
        longs(tile)[word] = longs(weights)[word]
    if is_last or place % LANES == LANES - 1:
        for k in range(seat.count):
            line = job.table + ((seat.start + k) * job.pitch + (place & -LANES) << 2 + job.wide)
            for i in range(LANES):
                if job.wide:
                    doubles(line)[i] = doubles(seat.tile + i * _TILE_ROW)[k]
                else:
                    singles(line)[i] = singles(seat.tile + i * _TILE_ROW)[k]


@inner
def _search(weights: int, count: int, wide: int, point: float) -> int:
    """The first place at which the running sum exceeds `point`. It has weight, if any has."""
    k = 0
    while k + 8 < count:
        group = 0.0
        for i in range(8):
            group += read(weights, k + i, wide)
        if group > point:
            break
        k, point = k + 8, point - group
    while k < count - 1 and read(weights, k, wide) <= point:
        k, point = k + 1, point - read(weights, k, wide)
    while k > 0 and read(weights, k, wide) == 0:
        k -= 1
    return k


@inner
def recycle(job: Any, seat: Any, first: int, stop: int) -> None:
    """Weight these rows by the candidates of the others in their group."""
    routine, size = as_program(job.program).routines[RECYCLE], job.high - job.low
    reach = min(size, max(job.candidates, FEWEST_ROWS))
    seat.address[TALLY] = seat.tally
    for row in range(first, stop):
        own, kept = _column(job, ROW_OWN)[row], indices(job.work + PICKS * job.stride)[row]
        if not _column(job, ROW_LOG)[row] > -math.inf:
            continue
        seat.given[OTHER], seat.address[TABLE] = own, job.table + (kept * job.pitch << 2 + job.wide)
        place, left, shares = row - job.low if reach < size else 0, reach, 0.0
        while left:
            seat.count = min(BLOCK, left, size - place)
            seat.first[TABLE], seat.first[WORK] = place, job.low + place
            call(job.interpreter, routine, seat.own)
            shares += doubles(seat.tally)[0]
            place, left = (place + seat.count) % size, left - seat.count
        _column(job, ROW_LOG)[row] = own - math.log(shares / reach)


@inner
def weigh_rows(job: Any) -> float:
    """Write the new particles' weights, and return the log of their sum."""
    logs, size = _column(job, ROW_LOG), job.size
    top, total, typical, single, filled = -math.inf, 0.0, 0.0, 0.0, 0
    for row in range(size):
        top, filled = max(top, logs[row]), filled + (logs[row] != -math.inf)
        typical, single = typical + logs[row] / size, single + _column(job, ROW_FIRST)[row] / size
    for row in range(size):
        total += 0.0 if logs[row] == -math.inf else math.exp(logs[row] - top)
    level = 0.0 if job.weighted else -math.log(max(filled, 1))
    for row in range(size):
        value = logs[row] - top - math.log(total) if job.weighted else level
        value = value if logs[row] != -math.inf else -math.inf
        write(job.new + LOG_WEIGHTS * job.stride, row, job.wide, value)
    least = min(max((typical - single) / 2, FAR / 5), FAR) if typical < REMOTE else FAR
    lost = not job.weighted and math.inf > top - typical > max((typical - single) / 4, least)
    doubles(job.record)[LOST] = lost
    return top + math.log(total / size)
