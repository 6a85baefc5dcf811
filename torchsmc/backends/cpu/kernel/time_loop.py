"""The filter's time loop: the phases of each step, and the reductions between them.

A job's leader runs this loop. Every sum is taken tile by tile in a fixed order, so the results do
not depend on the number of threads.
"""

import math

from ....compiler.ir.step_layout import (
    ANCESTORS,
    APPLY_LOOKAHEAD,
    CDF,
    ESS,
    EXCLUDED_WEIGHT,
    FOR_OFFSET,
    FOR_PILOT,
    INCREMENT,
    INDEPENDENT,
    LARGEST,
    LOG_WEIGHTS,
    LOOK_AHEAD,
    MOMENTS,
    MOVE,
    MOVE_ONLY,
    MULTINOMIAL,
    NEGENTROPY,
    NORMALISE,
    RECYCLE,
    RELATIVE_SUM,
    RESIDUAL,
    SQUARES,
    SUBSTEP_COUNTER,
    SUMMARY,
    SYSTEMATIC,
    WEIGHT,
)
from ..vm.frame import TILE_SIZE
from ..vm.jit_cache import NativeFunction, build, jitable
from ..vm.primitives import atomic_add
from ..vm.structs import CArray
from .block_filter import combine_blocks, resamples_independently
from .independent_resampling import write_row_weights
from .launch_args import (
    BUILD_GUIDE_TABLE,
    DRAW_BLOCK_CANDIDATES,
    DRAW_ROWS,
    NO_RESAMPLING,
    PROGRAM_ARGS,
    RESAMPLE_BLOCKS,
    Job,
    ThreadContext,
    as_job,
    as_program,
    as_thread,
    doubles,
    indices,
    longs,
    octets,
    work_column,
    write,
)
from .resampling import preselect
from .rng import derive_seed, uniform
from .thread_pool import help_leader, run_phase

_PROGRAM_BYTES = PROGRAM_ARGS.itemsize
_MIN_TILES_PER_BLOCK_ITEM = 16  # A work item of RESAMPLE_BLOCKS covers about this many tiles.
_ROWS_PER_ITEM = 16  # The weights of this many rows fill a cache line of `Job.table`.


def filter_entry() -> NativeFunction:
    """Return the C function that runs the filter, given the address of a `ThreadContext`."""
    return build(_enter)


def _enter(address: int, _: int) -> None:
    thread = as_thread(address)
    job = as_job(thread.job)
    thread.element = -1  # The constants may have changed since the last call.
    if thread.is_helper:
        help_leader(job, thread)
    else:
        _run_time_loop(job, thread)


@jitable
def _run_time_loop(job: Job, thread: ThreadContext) -> None:
    """Claim batch elements one at a time, and take each through all the steps of the call."""
    while not job.stop:
        job.element = atomic_add(job.next_element, 1)
        if job.element >= job.batch_size:
            break
        num_idle = 0  # The number of steps that have just been skipped.
        for step in range(job.steps):
            _select_step(job, step)
            row = job.t - job.start
            if job.scheme == MOVE_ONLY:
                _run_on_tiles(job, thread, MOVE)
            elif job.idle and octets(job.idle)[row * job.batch_size + job.element]:
                if num_idle < job.depth:  # After that, every slot of the ring is the same.
                    _keep_generation(job)
                num_idle += 1
                doubles(job.record)[ESS] = job.size
            elif not job.stop:
                if num_idle == step:  # It is the first step that this call takes.
                    _normalise_old(job, thread, NORMALISE, 0.0, 0.0)
                num_idle = 0
                doubles(job.record)[INCREMENT] = _filter_step(job, thread)


@jitable
def _select_step(job: Job, step: int) -> None:
    """Point the job at a step of the call, counted from 0."""
    job.t = job.first_step + step
    kind = longs(job.kinds + (job.t - job.start) * job.kind_bytes)[0]
    job.program = job.programs + kind * _PROGRAM_BYTES
    job.record = job.records + (step * job.batch_size + job.element) * job.record_bytes
    ring = job.rings + job.element * job.depth * job.generation_bytes
    job.old = ring + (job.start_slot + step) % job.depth * job.generation_bytes
    job.new = ring + (job.start_slot + step + 1) % job.depth * job.generation_bytes
    counter = longs(job.counters)[job.t - job.start] if job.counters else job.t
    job.is_between = counter >= SUBSTEP_COUNTER
    job.seed = derive_seed(derive_seed(job.key, counter), job.element)
    job.step_scheme = NO_RESAMPLING


@jitable
def _filter_step(job: Job, thread: ThreadContext) -> float:
    """Make the new generation, and return the increment of the log-likelihood."""
    increment = 0.0
    if as_program(job.program).has_lookahead and job.total > 0:
        increment = _look_ahead(job, thread)
    if not (job.total > 0 and math.isfinite(increment)):
        _skip_step(job)
        return increment if increment != 0 else -math.inf
    if job.num_blocks:
        return _block_filter_step(job, thread)
    resamples = _should_resample(job, thread)
    largest = log_sum = 0.0
    if resamples and job.scheme == INDEPENDENT:
        increment += _resample_independently(job, thread)
    else:
        if resamples:
            _prepare_resampling(job, thread, job.scheme)
        _run_on_tiles(job, thread, MOVE)
        if not as_program(job.program).keeps_weights:
            largest, log_sum = _log_total(job)
        elif not resamples:  # The CDF and the ESS are still those of the last step.
            doubles(job.record)[ESS] = job.ess
            return 0.0
        increment += largest + log_sum
    _normalise(job, thread, NORMALISE, largest, log_sum if log_sum != -math.inf else 0.0)
    _record_moments(job)
    return increment


@jitable
def _block_filter_step(job: Job, thread: ThreadContext) -> float:
    """Move the whole state, resample each block separately, and return the increment."""
    if resamples_independently(job):
        if job.draws_ancestors:
            _prepare_resampling(job, thread, MULTINOMIAL)
        run_phase(job, thread, DRAW_BLOCK_CANDIDATES, 0, job.num_tiles, 1)
    else:
        _run_on_tiles(job, thread, MOVE)
    blocks_per_item = max(1, _MIN_TILES_PER_BLOCK_ITEM // job.num_tiles)
    run_phase(job, thread, RESAMPLE_BLOCKS, 0, job.num_blocks, blocks_per_item)
    _normalise(job, thread, NORMALISE, 0.0, math.log(job.size))
    _record_moments(job)
    return combine_blocks(job)


@jitable
def _should_resample(job: Job, thread: ThreadContext) -> bool:
    """Return whether this step resamples."""
    independent = job.scheme == INDEPENDENT
    threshold = job.threshold_between if job.is_between else job.threshold
    if threshold <= 0 or (as_program(job.program).is_first and not independent):
        return False
    if threshold >= 1:
        return True
    if independent:
        return _pilot_calls_for_resampling(job, thread)
    return job.diversity < threshold * job.size


@jitable
def _run_on_tiles(job: Job, thread: ThreadContext, phase: int) -> None:
    run_phase(job, thread, phase, 0, job.num_tiles, job.tiles_per_item)


@jitable
def _partials(job: Job, tile: int) -> CArray[float]:
    return doubles(job.partials + tile * job.partials_bytes)


@jitable
def _log_total(job: Job) -> tuple[float, float]:
    """Combine the tiles' partials into the largest log weight and the log sum relative to it."""
    largest = -math.inf
    for tile in range(job.num_tiles):
        largest = max(largest, _partials(job, tile)[LARGEST])
    total = 0.0
    for tile in range(job.num_tiles):
        partials = _partials(job, tile)
        total += partials[RELATIVE_SUM] * math.exp(partials[LARGEST] - largest)
    return largest, math.log(total)


@jitable
def _normalise(
    job: Job, thread: ThreadContext, phase: int, shift: float, fine_shift: float
) -> None:
    """Subtract both shifts from the log weights, and compute the weights' CDF and ESS."""
    job.shift = shift
    job.fine_shift = fine_shift
    _run_on_tiles(job, thread, phase)
    sums = doubles(work_column(job, CDF))
    total = squares = entropy = 0.0
    for tile in range(job.num_tiles):
        doubles(job.weight_before)[tile] = total
        total += sums[min(tile * TILE_SIZE + TILE_SIZE, job.size) - 1]
        squares += _partials(job, tile)[SQUARES]
        entropy -= _partials(job, tile)[NEGENTROPY]
    job.total = total
    job.ess = 1 / squares
    job.diversity = math.exp(entropy) if job.by_entropy else job.ess


@jitable
def _normalise_old(
    job: Job, thread: ThreadContext, phase: int, shift: float, fine_shift: float
) -> None:
    """Apply `_normalise` to the generation that the step starts from."""
    new = job.new
    job.new = job.old
    _normalise(job, thread, phase, shift, fine_shift)
    job.new = new


@jitable
def _look_ahead(job: Job, thread: ThreadContext) -> float:
    """Compute the first-stage weights, and return the log of their sum.

    An ancestor whose approximate lookahead is zero gets the average lookahead instead.
    """
    _run_on_tiles(job, thread, LOOK_AHEAD)
    largest, log_sum = _log_total(job)
    excluded = 0.0
    for tile in range(job.num_tiles):
        excluded += _partials(job, tile)[EXCLUDED_WEIGHT]
    if log_sum == -math.inf:
        job.average_lookahead = 0.0
        largest = 0.0
        log_sum = math.log(excluded)
    else:
        job.average_lookahead = largest + log_sum
        log_sum += math.log1p(excluded)
    if math.isfinite(log_sum):
        _normalise(job, thread, APPLY_LOOKAHEAD, largest, log_sum)
    return largest + log_sum


@jitable
def _prepare_resampling(job: Job, thread: ThreadContext, scheme: int) -> None:
    """Do the part of resampling that must end before any tile can find its ancestors."""
    job.step_scheme = scheme
    job.num_preselected = 0
    job.offset = uniform(job.seed, FOR_OFFSET)
    if scheme >= RESIDUAL:
        preselect(job)
    if scheme >= MULTINOMIAL and job.num_preselected < job.size:
        # The guide table holds the ancestors of evenly spaced points.
        job.step_scheme = SYSTEMATIC
        job.offset = 1.0
        _run_on_tiles(job, thread, BUILD_GUIDE_TABLE)
        job.step_scheme = scheme


@jitable
def _pilot_calls_for_resampling(job: Job, thread: ThreadContext) -> bool:
    """Make a trial move, discard it, and return whether its ESS was below the threshold."""
    seed = job.seed
    shift, fine_shift = job.shift, job.fine_shift
    job.seed = derive_seed(seed, FOR_PILOT)
    _run_on_tiles(job, thread, MOVE)
    largest, log_sum = _log_total(job)
    _normalise(job, thread, NORMALISE, largest, log_sum)
    resamples = not job.diversity >= job.threshold * job.size
    if resamples and job.draws_ancestors:  # The trial overwrote the ancestors' CDF.
        has_lookahead = as_program(job.program).has_lookahead
        phase = APPLY_LOOKAHEAD if has_lookahead else NORMALISE
        _normalise_old(job, thread, phase, shift * has_lookahead, fine_shift * has_lookahead)
    job.seed = seed
    return resamples


@jitable
def _resample_independently(job: Job, thread: ThreadContext) -> float:
    """Select each new particle from its own row of candidates, and return the increment.

    The rows are processed one group at a time.
    """
    if job.draws_ancestors:
        _prepare_resampling(job, thread, MULTINOMIAL)
    rows_per_item = _ROWS_PER_ITEM * max(1, TILE_SIZE // job.candidates)
    for low in range(0, job.size, job.group_size):
        high = min(low + job.group_size, job.size)
        run_phase(job, thread, DRAW_ROWS, low, high, rows_per_item)
        if job.weighted:
            run_phase(job, thread, RECYCLE, low, high, rows_per_item)
    return write_row_weights(job)


@jitable
def _record_moments(job: Job) -> None:
    """Record the ESS, and combine the tiles' moments into the mean and variance.

    Each tile's sum of squares is taken about the tile's own mean.
    """
    record = doubles(job.record)
    record[ESS] = job.ess
    for coordinate in range(job.num_moments):
        slot = MOMENTS + 2 * coordinate
        weight = total = squares = 0.0
        for tile in range(job.num_tiles):
            weight += _partials(job, tile)[WEIGHT]
            total += _partials(job, tile)[slot]
        mean = total / weight
        for tile in range(job.num_tiles):
            partials = _partials(job, tile)
            deviation = partials[slot] / partials[WEIGHT] - mean if partials[WEIGHT] > 0 else 0.0
            squares += partials[slot + 1] + partials[WEIGHT] * deviation * deviation
        record[SUMMARY + coordinate] = mean
        record[SUMMARY + job.num_moments + coordinate] = squares / weight


@jitable
def _skip_step(job: Job) -> None:
    """Copy the old particles with zero weights, for a batch element that has no weight left."""
    _keep_generation(job)
    for i in range(job.size):
        write(job.new + LOG_WEIGHTS * job.stride, i, job.is_f64, -math.inf)
    job.total = 0.0


@jitable
def _keep_generation(job: Job) -> None:
    """Copy the old generation to the new one, with each particle as its own ancestor."""
    old, new = longs(job.old), longs(job.new)
    for word in range(job.generation_bytes // 8):
        new[word] = old[word]
    ancestors = indices(job.new + ANCESTORS * job.stride)
    for i in range(job.size):
        ancestors[i] = i
