"""The leader's part: the phases of each step, and the sums between them.

Every sum is taken block by block in one order, so the numbers do not depend on the threads.
"""

import math

from ..vm.frame import BLOCK
from ..vm.jit_cache import NativeFunction, build, jitable
from ..vm.primitives import atomic_add
from ..vm.structs import CArray
from .block_filter import is_race, total_of_patches
from .independent_resampling import weigh_rows
from .launch_args import (
    APPLY_LOOKAHEAD,
    CDF,
    ESS,
    EXCLUDED_WEIGHT,
    INCREMENT,
    INDEPENDENT,
    INDEX,
    LARGEST,
    LOG_WEIGHTS,
    LOOK_AHEAD,
    MOMENTS,
    MOVE,
    MOVE_ONLY,
    MULTINOMIAL,
    NEGENTROPY,
    NORMALISE,
    PATCHES,
    PROGRAM,
    RACE,
    RECYCLE,
    RELATIVE_SUM,
    RESIDUAL,
    ROWS,
    SQUARES,
    STAY,
    SUMMARY,
    SYSTEMATIC,
    WEIGHT,
    Job,
    Seat,
    as_job,
    as_program,
    as_seat,
    doubles,
    longs,
    work_column,
    write,
)
from .resampling import pick_sure
from .rng import FOR_OFFSET, FOR_PILOT, derived, uniform
from .thread_pool import perform, serve

_PROGRAM_BYTES = PROGRAM.itemsize
_PATCH_GRAIN = 16  # Blocks of particles in an item of patches, at least.
_ROWS_AT_ONCE = 16  # Their weights fill a cache line of the table.


def entry() -> NativeFunction:
    """The C function that a thread enters with the address of its seat."""
    return build(_enter)


def _enter(address: int, _: int) -> None:
    seat = as_seat(address)
    job = as_job(seat.job)
    seat.member = -1  # The constants may have changed since the last call.
    if seat.helps:
        serve(job, seat)
    else:
        _lead(job, seat)


@jitable
def _lead(job: Job, seat: Seat) -> None:
    """Take members through all the steps of the call, until none is left."""
    while not job.stop:
        job.member = atomic_add(job.claimed, 1)
        if job.member >= job.members:
            break
        for step in range(job.steps):
            _turn_to(job, step)
            if job.scheme == MOVE_ONLY:
                _on_blocks(job, seat, MOVE)
                continue
            if step == 0:
                _settle_old(job, seat, NORMALISE, 0.0, 0.0)
            if not job.stop:
                doubles(job.record)[INCREMENT] = _step(job, seat)


@jitable
def _turn_to(job: Job, step: int) -> None:
    """Point the job at a step of the call, counted from 0."""
    job.now = job.first_step + step
    kind = longs(job.kinds + (job.now - job.start) * job.kind_bytes)[0]
    job.program = job.programs + kind * _PROGRAM_BYTES
    job.record = job.records + (step * job.members + job.member) * job.record_bytes
    ring = job.rings + job.member * job.depth * job.generation_bytes
    job.old = ring + (job.current + step) % job.depth * job.generation_bytes
    job.new = ring + (job.current + step + 1) % job.depth * job.generation_bytes
    job.seed = derived(derived(job.key, job.now), job.member)
    job.picking = STAY


@jitable
def _step(job: Job, seat: Seat) -> float:
    """Make the new generation, and return the increment of the log-likelihood."""
    increment = 0.0
    if as_program(job.program).looks and job.total > 0:
        increment = _look_ahead(job, seat)
    if not (job.total > 0 and math.isfinite(increment)):
        _bury(job)
        return increment if increment != 0 else -math.inf
    if job.unit_blocks:
        return _in_patches(job, seat)
    due = _is_due(job, seat)
    top = rest = 0.0
    if due and job.scheme == INDEPENDENT:
        increment += _independent(job, seat)
    else:
        if due:
            _choose(job, seat, job.scheme)
        _on_blocks(job, seat, MOVE)
        top, rest = _log_total(job)
        increment += top + rest
    _settle(job, seat, NORMALISE, top, rest if rest != -math.inf else 0.0)
    _summarise(job)
    return increment


@jitable
def _in_patches(job: Job, seat: Seat) -> float:
    """The same for a filter that moves the whole state, and then resamples each patch alone."""
    if is_race(job):
        if job.drawn:
            _choose(job, seat, MULTINOMIAL)
        perform(job, seat, RACE, 0, job.blocks, 1)
    else:
        _on_blocks(job, seat, MOVE)
    perform(job, seat, PATCHES, 0, job.unit_blocks, max(1, _PATCH_GRAIN // job.blocks))
    _settle(job, seat, NORMALISE, 0.0, math.log(job.size))
    _summarise(job)
    return total_of_patches(job)


@jitable
def _is_due(job: Job, seat: Seat) -> bool:
    """Whether this step resamples."""
    independent = job.scheme == INDEPENDENT
    if job.threshold <= 0 or (as_program(job.program).is_first and not independent):
        return False
    if job.threshold >= 1:
        return True
    return _pilot(job, seat) if independent else job.diversity < job.threshold * job.size


@jitable
def _on_blocks(job: Job, seat: Seat, phase: int) -> None:
    perform(job, seat, phase, 0, job.blocks, job.grain)


@jitable
def _tally(job: Job, block: int) -> CArray[float]:
    return doubles(job.tallies + block * job.tally_bytes)


@jitable
def _log_total(job: Job) -> tuple[float, float]:
    """The largest log weight, and the log of the sum relative to it. Each block gave its own."""
    top = -math.inf
    for block in range(job.blocks):
        top = max(top, _tally(job, block)[LARGEST])
    total = 0.0
    for block in range(job.blocks):
        tally = _tally(job, block)
        total += tally[RELATIVE_SUM] * math.exp(tally[LARGEST] - top)
    return top, math.log(total)


@jitable
def _settle(job: Job, seat: Seat, phase: int, shift: float, fine: float) -> None:
    """Normalise the log weights by two shifts, and find their distribution function and size."""
    job.shift = shift
    job.fine = fine
    _on_blocks(job, seat, phase)
    sums = doubles(work_column(job, CDF))
    total = squares = entropy = 0.0
    for block in range(job.blocks):
        doubles(job.weight_before)[block] = total
        total += sums[min(block * BLOCK + BLOCK, job.size) - 1]
        squares += _tally(job, block)[SQUARES]
        entropy -= _tally(job, block)[NEGENTROPY]
    job.total = total
    job.ess = 1 / squares
    job.diversity = math.exp(entropy) if job.by_entropy else job.ess


@jitable
def _settle_old(job: Job, seat: Seat, phase: int, shift: float, fine: float) -> None:
    """The same for the generation that the step starts from."""
    new = job.new
    job.new = job.old
    _settle(job, seat, phase, shift, fine)
    job.new = new


@jitable
def _look_ahead(job: Job, seat: Seat) -> float:
    """Weight the ancestors by the lookahead. One that is guessed impossible gets the average."""
    _on_blocks(job, seat, LOOK_AHEAD)
    top, rest = _log_total(job)
    missed = 0.0
    for block in range(job.blocks):
        missed += _tally(job, block)[EXCLUDED_WEIGHT]
    if rest == -math.inf:
        job.average_lookahead = 0.0
        top = 0.0
        rest = math.log(missed)
    else:
        job.average_lookahead = top + rest
        rest += math.log1p(missed)
    if math.isfinite(rest):
        _settle(job, seat, APPLY_LOOKAHEAD, top, rest)
    return top + rest


@jitable
def _choose(job: Job, seat: Seat, scheme: int) -> None:
    """Do what must be done before any block can find its ancestors."""
    job.picking = scheme
    job.sure = 0
    job.offset = uniform(job.seed, FOR_OFFSET)
    if scheme >= RESIDUAL:
        pick_sure(job)
    if scheme >= MULTINOMIAL and job.sure < job.size:
        # The guide to the draws is the ancestors of evenly spaced points.
        job.picking = SYSTEMATIC
        job.offset = 1.0
        _on_blocks(job, seat, INDEX)
        job.picking = scheme


@jitable
def _pilot(job: Job, seat: Seat) -> bool:
    """Whether a trial move, which is thrown away, calls for independent resampling."""
    seed = job.seed
    shift, fine = job.shift, job.fine
    job.seed = derived(seed, FOR_PILOT)
    _on_blocks(job, seat, MOVE)
    top, rest = _log_total(job)
    _settle(job, seat, NORMALISE, top, rest)
    due = not job.diversity >= job.threshold * job.size
    if due and job.drawn:  # The ancestors' distribution function is wanted again.
        looks = as_program(job.program).looks
        _settle_old(job, seat, APPLY_LOOKAHEAD if looks else NORMALISE, shift * looks, fine * looks)
    job.seed = seed
    return due


@jitable
def _independent(job: Job, seat: Seat) -> float:
    """Make each new particle from a row of candidates, a group of rows at a time."""
    if job.drawn:
        _choose(job, seat, MULTINOMIAL)
    at_once = _ROWS_AT_ONCE * max(1, BLOCK // job.candidates)
    for low in range(0, job.size, job.group):
        high = min(low + job.group, job.size)
        perform(job, seat, ROWS, low, high, at_once)
        if job.weighted:
            perform(job, seat, RECYCLE, low, high, at_once)
    return weigh_rows(job)


@jitable
def _summarise(job: Job) -> None:
    """Join the moments of the blocks, each of which is about the block's own mean."""
    record = doubles(job.record)
    record[ESS] = job.ess
    for coordinate in range(job.num_moments):
        slot = MOMENTS + 2 * coordinate
        weight = total = squares = 0.0
        for block in range(job.blocks):
            weight += _tally(job, block)[WEIGHT]
            total += _tally(job, block)[slot]
        mean = total / weight
        for block in range(job.blocks):
            tally = _tally(job, block)
            gap = tally[slot] / tally[WEIGHT] - mean if tally[WEIGHT] > 0 else 0.0
            squares += tally[slot + 1] + tally[WEIGHT] * gap * gap
        record[SUMMARY + coordinate] = mean
        record[SUMMARY + job.num_moments + coordinate] = squares / weight


@jitable
def _bury(job: Job) -> None:
    """A member with no weight left keeps its particles, and costs no more than that."""
    for word in range(job.generation_bytes // 8):
        longs(job.new)[word] = longs(job.old)[word]
    for i in range(job.size):
        write(job.new + LOG_WEIGHTS * job.stride, i, job.is_f64, -math.inf)
    job.total = 0.0
