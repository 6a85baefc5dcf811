"""The leader's part: the phases of each step, and the sums between them.

Every sum is taken block by block in one order, so the numbers do not depend on the threads.
"""

import math
from functools import cache
from typing import Any

import numpy as np

from ...compiler.machine.building import atomic_add, build, inner
from ...compiler.machine.frame import BLOCK
from .ancestors import pick_sure
from .job import (
    CDF,
    ESS,
    INCREMENT,
    INDEPENDENT,
    INDEX,
    LOG_WEIGHTS,
    LOOK,
    MOMENTS,
    MOVE,
    MULTINOMIAL,
    PRIME,
    PROGRAM,
    RECYCLE,
    RESIDUAL,
    ROWS,
    SETTLE,
    STAY,
    SUMMARY,
    SYSTEMATIC,
    UNWEIGHED,
    as_job,
    as_program,
    as_seat,
    derived,
    doubles,
    longs,
    uniform,
    write,
)
from .rows import weigh_rows
from .team import perform, serve

_PROGRAM_BYTES = PROGRAM.itemsize
_ROWS_AT_ONCE = 16  # Their weights fill a cache line of the table.


@cache
def entry() -> Any:
    """The C function that a thread enters with its seat."""

    def make(digest: int) -> Any:
        def enter(address: int, _: int) -> None:
            seat = as_seat(address)
            job = as_job(seat.job)
            seat.member = -1
            if digest and seat.helps:
                serve(job, seat)
            else:
                _lead(job, seat)

        return enter

    return build(make)


@inner
def _lead(job: Any, seat: Any) -> None:
    """Take members through all the steps of the call, until none is left."""
    while not job.stop:
        member = job.member = atomic_add(job.claimed, 1)
        if member >= job.members:
            break
        ring = job.arena + member * job.depth * job.generation
        for step in range(job.steps):
            job.now = job.t + step
            kind = longs(job.kinds + (job.now - job.start) * job.kind_bytes)[0]
            job.program = job.programs + kind * _PROGRAM_BYTES
            job.record = job.records + (step * job.members + member) * job.record_bytes
            job.old = ring + (job.current + step) % job.depth * job.generation
            new = ring + (job.current + step + 1) % job.depth * job.generation
            job.seed, job.picking = derived(derived(np.uint64(job.key), job.now), member), STAY
            if step == 0 and job.scheme != UNWEIGHED:
                job.new = job.old
                _settle(job, seat, SETTLE, 0.0, 0.0)
            job.new = new
            if job.scheme == UNWEIGHED:
                _on_blocks(job, seat, MOVE)
            elif not job.stop:
                doubles(job.record)[INCREMENT] = _step(job, seat)


@inner
def _step(job: Any, seat: Any) -> float:
    """Make the new generation, and return the increment of the log-likelihood."""
    program, increment, top, rest = as_program(job.program), 0.0, 0.0, 0.0
    if program.looks and job.total > 0:
        increment = _look_ahead(job, seat)
    if not (job.total > 0 and math.isfinite(increment)):
        _bury(job)
        return increment if increment != 0 else -math.inf
    independent, adaptive = job.scheme == INDEPENDENT, 0 < job.threshold < 1
    due = job.threshold > 0 and (independent or not program.is_first)
    if due and adaptive:
        due = _pilot(job, seat) if independent else job.spread < job.threshold * job.size
    if due and independent:
        increment += _independent(job, seat)
    else:
        if due:
            _choose(job, seat, job.scheme)
        _on_blocks(job, seat, MOVE)
        top, rest = _log_total(job)
        increment += top + rest
    _settle(job, seat, SETTLE, top, rest if rest != -math.inf else 0.0)
    _summarise(job)
    return increment


@inner
def _on_blocks(job: Any, seat: Any, phase: int) -> None:
    perform(job, seat, phase, 0, job.blocks, job.grain)


@inner
def _tally(job: Any, block: int) -> Any:
    return doubles(job.tallies + block * job.tally_bytes)


@inner
def _log_total(job: Any) -> tuple[float, float]:
    """The largest log weight, and the log of the sum relative to it. Each block gave its own."""
    top, total = -math.inf, 0.0
    for block in range(job.blocks):
        top = max(top, _tally(job, block)[0])
    for block in range(job.blocks):
        total += _tally(job, block)[1] * math.exp(_tally(job, block)[0] - top)
    return top, math.log(total)


@inner
def _settle(job: Any, seat: Any, phase: int, shift: float, fine: float) -> None:
    """Normalise the log weights by two shifts, and find their distribution function and size."""
    job.shift, job.fine = shift, fine
    _on_blocks(job, seat, phase)
    total, squares, entropy = 0.0, 0.0, 0.0
    for block in range(job.blocks):
        doubles(job.offsets)[block] = total
        total += doubles(job.work + CDF * job.stride)[min(block * BLOCK + BLOCK, job.size) - 1]
        squares, entropy = squares + _tally(job, block)[1], entropy - _tally(job, block)[2]
    job.total, job.ess = total, 1 / squares
    job.spread = math.exp(entropy) if job.entropy else job.ess


@inner
def _look_ahead(job: Any, seat: Any) -> float:
    """Weight the ancestors by the lookahead. One that is guessed impossible gets the average."""
    _on_blocks(job, seat, LOOK)
    (top, rest), missed = _log_total(job), 0.0
    for block in range(job.blocks):
        missed += _tally(job, block)[2]
    if rest == -math.inf:
        job.other, top, rest = 0.0, 0.0, math.log(missed)
    else:
        job.other, rest = top + rest, rest + math.log1p(missed)
    if math.isfinite(rest):
        _settle(job, seat, PRIME, top, rest)
    return top + rest


@inner
def _choose(job: Any, seat: Any, scheme: int) -> None:
    """Do what must be done before any block can find its ancestors."""
    job.picking, job.sure, job.offset = scheme, 0, uniform(job.seed, 2)
    if scheme >= RESIDUAL:
        pick_sure(job)
    if scheme >= MULTINOMIAL and job.sure < job.size:
        job.picking, job.offset = SYSTEMATIC, 1.0
        _on_blocks(job, seat, INDEX)
        job.picking = scheme


@inner
def _pilot(job: Any, seat: Any) -> bool:
    """Whether a trial move, which is thrown away, calls for independent resampling."""
    seed, new, shift, fine = job.seed, job.new, job.shift, job.fine
    job.seed = derived(seed, 3)
    _on_blocks(job, seat, MOVE)
    top, rest = _log_total(job)
    _settle(job, seat, SETTLE, top, rest)
    due = not job.spread >= job.threshold * job.size
    if due and job.drawn:  # The ancestors' distribution function is wanted again.
        looks = as_program(job.program).looks
        job.new = job.old
        _settle(job, seat, PRIME if looks else SETTLE, shift * looks, fine * looks)
    job.seed, job.new = seed, new
    return due


@inner
def _independent(job: Any, seat: Any) -> float:
    if job.drawn:
        _choose(job, seat, MULTINOMIAL)
    at_once = _ROWS_AT_ONCE * max(1, BLOCK // job.candidates)
    for low in range(0, job.size, job.group):
        high = min(low + job.group, job.size)
        perform(job, seat, ROWS, low, high, at_once)
        if job.weighted:
            perform(job, seat, RECYCLE, low, high, at_once)
    return weigh_rows(job)


@inner
def _summarise(job: Any) -> None:
    """Join the moments of the blocks, each of which is about the block's own mean."""
    record = doubles(job.record)
    record[ESS] = job.ess
    for coordinate in range(job.coordinates):
        slot, weight, total, squares = MOMENTS + 2 * coordinate, 0.0, 0.0, 0.0
        for block in range(job.blocks):
            weight, total = weight + _tally(job, block)[3], total + _tally(job, block)[slot]
        for block in range(job.blocks):
            tally = _tally(job, block)
            gap = tally[slot] / tally[3] - total / weight if tally[3] > 0 else 0.0
            squares += tally[slot + 1] + tally[3] * gap * gap
        record[SUMMARY + coordinate] = total / weight
        record[SUMMARY + job.coordinates + coordinate] = squares / weight


@inner
def _bury(job: Any) -> None:
    """A member with no weight left keeps its particles, and costs no more than that."""
    for word in range(job.generation // 8):
        longs(job.new)[word] = longs(job.old)[word]
    for i in range(job.size):
        write(job.new + LOG_WEIGHTS * job.stride, i, job.wide, -math.inf)
    job.total = 0.0
