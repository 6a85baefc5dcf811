"""The structs and constants that Python and the CPU kernel share.

`compiler.ir.segments` and `compiler.ir.step_layout` hold the constants that all back ends use.

Terms:
    element: One filter of the batch.
    tile: 256 consecutive particles, which the interpreter processes together.
    block: A group of units that the block particle filter resamples together.
    generation: The particles of one step, stored as columns with one number for each particle.
        Columns are numbered in units of four bytes a particle, so a float64 column takes two.
    slot: The position of a generation in an element's ring buffer.
    row: The candidates from which independent resampling selects one new particle.
    record: The float64 outputs of one step of one element.
    program: The routines that the interpreter runs for one kind of step.

A `Job` takes elements through a range of steps, and one thread, its leader, runs its time loop.
Each step has a few phases. Each phase is split into work items, which helper threads may share.
Every thread has a `ThreadContext`, with which it calls the routines of the step's program.
"""

from ctypes import c_double, c_int64
from typing import Annotated

import numpy as np

from ..vm.frame import Frame, LaneArray
from ..vm.jit_cache import jitable
from ..vm.primitives import array_viewer, struct_viewer
from ..vm.structs import CArray, dtype_of, offset_of

# The kernel's own columns of WORK, between those that `step_layout` numbers.
GUIDE_TABLE = 6  # The index at which the search for a multinomial draw starts, as int32.
SELECTED = 7  # The preselected ancestors, or the candidate that each row selects, as int32.
# The columns for independent resampling, with one float64 for each row.
ROW_MAX = 8  # The largest log weight.
ROW_SUM = 10  # The sum of the weights, relative to the largest.
ROW_REST = 12  # The log of the sum of the weights that are below the largest.
ROW_SELECTED = 14  # The log weight of the selected candidate.
ROW_FIRST = 16  # The log weight of the first candidate.
ROW_LOG_WEIGHT = 18  # The unnormalised log weight of the new particle.
# The columns in a thread's `block_job`.
BLOCK_ANCESTORS = 8  # The ancestors of one block, as int32.
BLOCK_COPY = 10  # A temporary copy of one resampled coordinate.
COLUMNS = 26  # The number of columns in WORK.

# In a tile's PARTIALS, after the moments, each block has a LARGEST, a RELATIVE_SUM and these.
ROW_LOGS = 2  # The sum over rows of the log of the row's total weight.
CANDIDATE_LOGS = 3  # The sum over rows of the log weight of one candidate.
PARTIALS_PER_BLOCK = 4

# A program has a routine for each phase in `step_layout`, and the routines below.
# The first three compute hoisted terms, and are numbered by `Level`.
PER_ELEMENT = 0  # Compute what all steps of a batch element share.
PER_STEP = 1  # Compute what all particles of a step share.
PER_ANCESTOR = 2  # Compute what all candidates of an ancestor share.
# These are called within the phases of the block particle filter.
BLOCK_CDF = 8  # Compute the cumulative weights of one block.
SUM_ROWS = 9  # Reduce each block's rows of candidates to their log sums.
ROUTINES = 10  # The number of routines.

# The phases that have no routine of their own.
BUILD_GUIDE_TABLE = 10  # Fill the column GUIDE_TABLE.
DRAW_ROWS = 11  # Draw rows of candidates, and select one candidate from each.
DRAW_BLOCK_CANDIDATES = 12  # As DRAW_ROWS, but each block selects its own candidate.
RESAMPLE_BLOCKS = 13  # Resample each block.

NO_RESAMPLING = 0  # The scheme in which each particle is its own ancestor.

_CacheLine = Annotated[CArray[int], c_int64 * 8]


class ProgramArgs:
    """The routines for one kind of step, and the addresses of the numbers that they read."""

    routines: Annotated[CArray[int], c_int64 * ROUTINES]  # The address of each routine, or 0.
    constants: int  # The address of the run's constants.
    table: int  # The address of the offsets at which each batch element fetches its numbers.
    table_bytes: int  # The stride of `table` between elements.
    step_inputs: int  # The address of y, the inputs and the values of t, for step `Job.start`.
    step_bytes: int  # The stride of `step_inputs` between steps. With 0, all steps read the same.
    is_first: bool  # Whether the program draws the initial state.
    has_lookahead: bool
    is_unobserved: bool  # Whether the program is for steps with no observation.
    keeps_weights: bool  # Whether MOVE only passes the weights on, and leaves no partials.


class Job:
    """The arguments of a kernel launch, and the state of one leader's time loop.

    Helper threads only read a job, except for the counters at its end.
    """

    # The addresses of the C functions that the kernel calls.
    interpreter: int  # Runs a routine.
    item_function: int  # Runs one work item of a phase.
    pause: int  # Yields the processor.

    # The particles.
    size: int  # The number of particles in each batch element.
    num_tiles: int
    batch_size: int
    is_f64: bool  # Whether the weights are float64.
    width: int  # The number of coordinates of the state.
    columns: int  # The address of two int64 for each coordinate: its column, and if it is float64.
    stride: int  # The bytes in a float32 column.
    generation_bytes: int  # The bytes in all the columns of a generation.
    depth: int  # The number of slots in a ring buffer.
    rings: int  # The address of the first element's ring buffer. The others follow it.

    # Resampling.
    scheme: int
    threshold: float  # A step resamples if `diversity` is below this fraction of `size`.
    threshold_between: float  # The same for a sub-step with no observation.
    by_entropy: bool  # Whether `diversity` is the exponential of the entropy, and not the ESS.
    candidates: int  # The number of candidates in a row of independent resampling.
    draws_ancestors: bool  # Whether candidates have random ancestors, and not one ancestor each.
    weighted: bool  # Whether rows are weighted, as in I-SIR-w.
    group_size: int  # The number of rows that recycle each other's candidates.
    pitch: int  # The stride of `table` between candidates, in entries.

    # The block particle filter.
    num_blocks: int  # 0 if the whole state is resampled together.
    block_coordinates: int  # The address of the coordinates of each block in turn, as int64.
    block_starts: int  # The address of each block's offset in `block_coordinates`, then the end.
    block_tables: int  # The address of the blocks' log weights, by element and then by block.
    block_bytes: int  # The stride of `block_tables` between blocks.

    # The steps.
    programs: int  # The address of a `ProgramArgs` for each kind of step.
    start: int  # The step at which `kinds` and each program's `step_inputs` start.
    kinds: int  # The address of an int64 for each step: the index of the step's program.
    kind_bytes: int  # The stride of `kinds`. With 0, all steps run the same program.
    counters: int  # The address of an int64 for each step, or 0. See SUBSTEP_COUNTER.
    idle: int  # The address of a byte for each step and element that says to skip it, or 0.
    num_moments: int  # The number of coordinates whose moments are recorded: all, or none.
    record_bytes: int  # The bytes in a record.
    flags_offset: int  # The byte at which a record's flags start.

    # The job's working memory.
    work: int  # The address of the segment WORK.
    partials: int  # The address of the segment PARTIALS of each tile.
    partials_bytes: int  # The stride of `partials` between tiles.
    weight_before: int  # The address of a float64 for each tile: the weight of all earlier tiles.
    table: int  # The address of the log weights of a group's candidates, with rows innermost.

    # The sharing of work.
    tiles_per_item: int
    next_element: int  # The address of the counter with which leaders claim batch elements.

    # The current call.
    first_step: int
    steps: int  # The number of steps to take.
    start_slot: int  # The slot of the generation that the call starts from.
    records: int  # The address of the records, by step and then by element.
    key: int  # With the step and the element, the key determines every random number.
    has_helpers: bool  # Whether other threads take work items.
    stop: bool  # Python sets this to make every thread return.

    # The current step of the current batch element.
    element: int
    t: int
    program: int  # The address of the step's `ProgramArgs`.
    record: int  # The address of the step's record.
    old: int  # The address of the generation that the step starts from.
    new: int  # The address of the generation that the step makes.
    seed: int  # The seed of the step's random numbers.
    is_between: bool  # Whether the step is a sub-step with no observation.
    step_scheme: int  # The resampling scheme in use, or NO_RESAMPLING.
    num_preselected: int  # The number of ancestors in the column SELECTED.
    offset: float  # The one uniform draw of systematic resampling.
    average_lookahead: float  # The log lookahead that replaces a lookahead of zero.

    # The weights that were last normalised.
    shift: float  # See SHIFT.
    fine_shift: float  # See FINE_SHIFT.
    total: float  # The exact sum of the weights: about 1, or 0 if every weight is zero.
    ess: float
    diversity: float  # The effective sample size by the filter's criterion.

    # The current phase.
    phase: int
    low: int  # The first tile, row or block.
    high: int  # One past the last.
    per_item: int  # The number of tiles, rows or blocks in a work item.
    first_ticket: int  # The ticket of the phase's first item.

    # Work items are numbered by tickets, across all phases. Threads contend for these counters,
    # so padding keeps them off the cache lines of other fields and of the next job.
    padding_before: _CacheLine
    taken: int  # The number of items that threads have started.
    issued: int  # The number of items that the leader has offered.
    done: int  # The number of items that are finished.
    padding_after: _CacheLine


class ThreadContext(Frame):
    """One thread's interpreter frame and private memory."""

    self_address: int
    job: int  # The address of the thread's job.
    is_helper: bool  # Whether another thread leads that job.

    # Which hoisted terms the registers hold.
    element: int  # The element for which PER_ELEMENT last ran, or -1.
    program: int  # The address of the program that it ran from.
    t: int  # The step for which PER_STEP last ran, or -1.

    candidate_buffer: int  # The address of a generation that holds one tile of candidates.
    partials: int  # The address of the segment PARTIALS for those candidates.
    transpose_buffer: int  # The address of some rows' log weights, on their way to `Job.table`.
    block_job: int  # The address of the job with which the thread resamples a block.
    scalars: Annotated[CArray[float], c_double * 4]  # The segment SCALARS.
    ancestors: LaneArray  # The ancestors of a tile of candidates, or marks for finding ancestors.
    padding_after: _CacheLine  # Keeps the next thread's context off this one's cache lines.


PROGRAM_ARGS = dtype_of(ProgramArgs)
JOB = dtype_of(Job)
THREAD_CONTEXT = dtype_of(ThreadContext)
ANCESTORS_OFFSET = offset_of(ThreadContext, "ancestors")

# Casts from an address to a struct or an array, for use in Numba code.
as_program = struct_viewer(ProgramArgs)
as_job = struct_viewer(Job)
as_thread = struct_viewer(ThreadContext)
singles = array_viewer("float32", float)
doubles = array_viewer("float64", float)
indices = array_viewer("int32", int)
longs = array_viewer("int64", int)
octets = array_viewer("uint8", int)


@jitable
def work_column(job: Job, column: int) -> int:
    """Return the address of a column of WORK."""
    return job.work + column * job.stride


@jitable
def read(address: int, index: int, is_f64: int) -> float:
    """Return an entry of a float32 or float64 column."""
    return doubles(address)[index] if is_f64 else np.float64(singles(address)[index])


@jitable
def write(address: int, index: int, is_f64: int, value: float) -> None:
    """Set an entry of a float32 or float64 column."""
    if is_f64:
        doubles(address)[index] = value
    else:
        singles(address)[index] = value
