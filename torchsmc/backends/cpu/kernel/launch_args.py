"""What Python and the kernel share in memory.

A job takes batch members through some steps. Each step is a few phases, and each phase is cut into
items that threads take. A thread works from a seat, and calls the routines of the step's program.

A generation is a set of columns, one number for each particle. Columns are numbered in units of
four bytes a particle, so that one of float64 takes two numbers.
"""

from ctypes import c_double, c_int64
from typing import Annotated

import numpy as np

from ..vm.frame import Frame, LaneArray
from ..vm.jit_cache import jitable
from ..vm.primitives import array_viewer, struct_viewer
from ..vm.structs import CArray, dtype_of, offset_of

# The areas of memory that routines name, after the machine's own two.
OLD = 2  # The generation that the step starts from.
NEW = 3  # The one that it makes.
WORK = 4  # The leader's columns, which last for a step.
SCALARS = 5  # Numbers that the kernel hands to a routine.
PARTIALS = 6  # Numbers that a routine hands back about its block.
FLAGS = 7  # The flags in the step's record.
SCRATCH = 8  # The weights of a block of candidates, relative to the largest.
TABLE = 9  # The log weight of one candidate in each row of a group, or those of patches.

# The columns of a generation. The coordinates of the state follow.
ANCESTORS = 0  # As int32.
LOG_WEIGHTS = 1

# The columns of WORK.
CDF = 0  # The running sum of the weights, in float64. It starts again in each block.
LOG_LOOKAHEAD = 2  # The log of each ancestor's lookahead.
FIRST_STAGE_WEIGHTS = 4  # Its normalised log weight, with the lookahead.
GUIDE = 6  # Where the search for a multinomial draw starts, as int32.
PICKS = 7  # The ancestors that are sure, or the candidate that each row keeps, as int32.
# Those for independent resampling have a float64 for each row of candidates.
ROW_TOP = 8  # The largest log weight.
ROW_SUM = 10  # The sum of the weights, relative to the largest.
ROW_REST = 12  # The log of the sum of those below the largest.
ROW_OWN = 14  # The log weight of the candidate that is kept.
ROW_FIRST = 16  # That of the first candidate.
ROW_LOG = 18  # The log weight of the new particle, not yet normalised.
RECYCLE_MAX = 20  # ROW_TOP in the width of the weights, for the routine RECYCLE.
RECYCLE_SUM = 22  # ROW_SUM likewise.
RECYCLE_REST = 24  # ROW_REST likewise.
PATCH_PICKS = 8  # In a seat's own WORK, the ancestors of a patch, as int32,
PATCH_COPY = 10  # and one of its coordinates on the way to its new places.
COLUMNS = 26  # How many there are.

# The numbers in GIVEN.
SHIFT = 0  # What is taken from the log weights first: the largest.
FINE_SHIFT = 1  # What is taken next, which would be lost in a sum with the first.
INHERITED = 2  # The log weight that every particle inherits, or NaN if each keeps its ancestor's.
EXTRA_SCALAR = 3  # For PRIME, `Job.average_lookahead`. For RECYCLE, the row's ROW_OWN.

# The numbers in a block's TALLY after MOVE or LOOK.
LARGEST = 0  # The largest log weight.
RELATIVE_SUM = 1  # The sum of the weights, relative to it.
EXCLUDED_WEIGHT = 2  # After LOOK, the weight of the ancestors that are guessed impossible.
SECOND_LARGEST = 2  # After MOVE for I-SIR-w, the next largest log weight,
SECOND_SUM = 3  # and the sum of those below the largest, relative to it.
# After SETTLE or PRIME.
SQUARES = 1  # The sum of the squares of the weights.
NEGENTROPY = 2  # The sum of w log w.
WEIGHT = 3  # The sum of the weights.
MOMENTS = 4  # From here, for each coordinate, the sums of w x and of w (x - the block's mean)^2.
# After the moments, each patch has LARGEST and RELATIVE_SUM of its own, and:
ROW_LOGS = 2  # The sum over rows of the logs of their sums.
SINGLE_LOGS = 3  # That of the log weights of one candidate in each.
PATCH_SLOTS = 4  # How many that makes.
# After RECYCLE.
SHARES = 0  # The sum over rows of the chance that they would have kept a candidate.

# The numbers in the record of a step and batch member.
INCREMENT = 0  # That of the log-likelihood.
ESS = 1  # The effective sample size.
LOST = 2  # Whether independent resampling has lost the track.
# From here the means, the variances, the increment and ESS of each patch, a flag for any fault, and
# one for each.
SUMMARY = 3

# The routines of a program. The first three are the `Level`s of the terms that they work out.
MEMBER = 0  # What all steps of a batch member share.
STEP = 1  # What all particles of a step share.
ANCESTOR = 2  # What all candidates of an ancestor share.
# The others are phases of a step as well.
MOVE = 3  # Draw and weight new particles.
LOOK_AHEAD = 4  # Work out the lookahead.
APPLY_LOOKAHEAD = 5  # Normalise the ancestors' weights times the lookahead.
NORMALISE = 6  # Normalise the new weights, and take moments.
RECYCLE = 7  # Weight rows by the candidates of other rows.
# These two are called by the phases of a filter in patches, which are its blocks of units.
WEIGH = 8  # Find the distribution function of one patch.
LEVEL = 9  # Sum up each patch's rows of candidates.
ROUTINES = 10  # How many there are.
# The phases that have no routine of their own.
INDEX = 10  # Fill the column GUIDE.
ROWS = 11  # Draw rows of candidates, and keep one of each.
RACE = 12  # The same, where each patch keeps its own.
PATCHES = 13  # Resample each patch.

# The ways of choosing ancestors. Up to STRATIFIED their points are in order. From MULTINOMIAL they
# are drawn one by one, and from RESIDUAL only after those that are sure.
STAY = 0  # Each particle is its own.
SYSTEMATIC = 1
STRATIFIED = 2
MULTINOMIAL = 3
RESIDUAL = 4
BRANCHING = 5
INDEPENDENT = 6
MOVE_ONLY = 7  # Python has chosen them, and the kernel only moves the particles.

_CacheLine = Annotated[CArray[int], c_int64 * 8]


class Program:
    """The routines for one kind of step, and the numbers that they fetch."""

    routines: Annotated[CArray[int], c_int64 * ROUTINES]  # The address of each, or 0.
    constants: int  # The address of the numbers of the run.
    table: int  # The address of the places among them that each batch member reads.
    table_bytes: int  # From one member's places to the next's.
    rows: int  # The address of the numbers of the step `Job.start`: y, inputs and the like.
    row_bytes: int  # From one step's numbers to the next's. With 0, one row serves all.
    is_first: bool  # Whether it draws the initial state.
    looks: bool  # Whether it has a lookahead.
    is_blind: bool  # Whether nothing is observed.


class Job:
    """What one thread leads. Any helpers only read it, but for the counters at its end."""

    # The C functions that the kernel calls, by address.
    interpreter: int  # Runs a routine.
    task: int  # Does an item of a phase.
    pause: int  # Yields the processor.

    # The particles.
    size: int  # How many a batch member has.
    blocks: int  # How many blocks they fill.
    members: int  # How many batch members there are.
    is_f64: bool  # Whether weights are in float64.
    width: int  # How many coordinates the state has.
    columns: int  # The address of two int64 for each: its column, and whether that is wide.
    stride: int  # Bytes in a float32 column.
    generation_bytes: int  # Bytes in all the columns of a generation.
    depth: int  # How many generations a member's ring has.
    rings: int  # The address of the first member's ring. The others follow.

    # Resampling.
    scheme: int  # The way of choosing ancestors.
    threshold: float  # The share of `size` below which `diversity` calls for it.
    by_entropy: bool  # Whether `diversity` is the exponential of the entropy, and not the ESS.
    candidates: int  # How many a row of independent resampling has.
    drawn: bool  # Whether their ancestors are drawn. If not, each ancestor gives one.
    weighted: bool  # Whether rows are weighted, as in I-SIR-w.
    group: int  # How many rows recycle each other's candidates.
    pitch: int  # Numbers in `table` from one candidate to the next.

    # The patches.
    unit_blocks: int  # How many there are, or 0 if the state is resampled whole.
    patch_coordinates: int  # The address of the coordinates of each in turn, as int64.
    patch_starts: int  # The address of where each one's start among those, and the last one's end.
    patch_tables: int  # The address of their log weights, by member and then by patch.
    patch_bytes: int  # From one patch's to the next's.

    # The steps.
    programs: int  # The address of a `Program` for each kind of step.
    start: int  # The step that `kinds` and each program's rows start from.
    kinds: int  # The address of an int64 for each step, which is the number of its program.
    kind_bytes: int  # From one step's to the next's. With 0, one serves all.
    num_moments: int  # How many coordinates have their moments recorded: all, or none.
    record_bytes: int  # Bytes in the record of a step and member.
    flags_offset: int  # The byte of a record at which its flags start.

    # The leader's own memory, by address.
    work: int  # The area WORK.
    tallies: int  # The area TALLY of each block.
    tally_bytes: int  # From one block's to the next's.
    weight_before: int  # A float64 for each block: the weight of all the blocks before it.
    table: int  # The log weights of a group's candidates, with rows innermost.

    # The sharing of work.
    grain: int  # How many blocks make an item.
    claimed: int  # The address of the count of members that leaders have taken.

    # One call.
    first_step: int  # The step that it starts with.
    steps: int  # How many it takes.
    current: int  # The place in the rings of the generation that it starts from.
    records: int  # The address of its records, by step and then by member.
    key: int  # All random numbers follow from it, the step and the member.
    has_helpers: bool  # Whether other threads take items.
    stop: bool  # Set from outside, it makes every thread leave.

    # One step of one member.
    member: int  # Which member.
    now: int  # Which step.
    program: int  # The address of its `Program`.
    record: int  # The address of its record.
    old: int  # The address of the generation that it starts from.
    new: int  # The address of the one that it makes.
    seed: int  # That of its random numbers.
    picking: int  # The way of choosing ancestors at this step.
    sure: int  # How many of them stand in the column PICKS.
    offset: float  # The uniform that systematic resampling shares.
    average_lookahead: float  # The log lookahead given to an ancestor that is guessed impossible.

    # The weights that were last normalised.
    shift: float  # See SHIFT.
    fine: float  # See FINE.
    total: float  # Their exact sum, which is about 1, or 0 if no weight is left.
    ess: float  # Their effective sample size.
    diversity: float  # The size of the sample by the filter's criterion.

    # One phase.
    phase: int  # Which.
    low: int  # Its first block or row.
    high: int  # The one after its last.
    per_item: int  # How many of them make an item.
    first_ticket: int  # The ticket of its first item.

    # Items are counted by tickets, over all phases. Threads contend for these counters.
    gap_before: _CacheLine  # Keeps them off the cache line of any other field.
    taken: int  # How many tickets have been taken.
    issued: int  # How many there have been to take.
    done: int  # How many of their items are finished.
    gap_after: _CacheLine  # Keeps them off that of the next job.


class Seat(Frame):
    """A thread's frame, what its registers were prepared for, and memory of its own."""

    own: int  # The seat's own address.
    job: int  # The address of its job.
    helps: bool  # Whether another thread leads that job.
    member: int  # The member whose routine MEMBER has filled the registers, or -1.
    program: int  # The address of the program whose routine that was.
    now: int  # The step whose routine STEP has filled them, or -1.
    spare: int  # The address of a generation of one block, for candidates.
    tally: int  # The address of their area TALLY.
    tile: int  # The address of the log weights of some rows, on their way into `Job.table`.
    patch_job: int  # The address of the job with which it resamples a patch.
    given: Annotated[CArray[float], c_double * 4]  # The area GIVEN.
    chosen: LaneArray  # The ancestors of a block of candidates, or marks on the way to ancestors.
    gap_after: _CacheLine  # Keeps the next seat off this one's cache lines.


PROGRAM = dtype_of(Program)
JOB = dtype_of(Job)
SEAT = dtype_of(Seat)
CHOSEN = offset_of(Seat, "chosen")

# What lies at an address, for built code.
as_program = struct_viewer(Program)
as_job = struct_viewer(Job)
as_seat = struct_viewer(Seat)
singles = array_viewer("float32", float)
doubles = array_viewer("float64", float)
indices = array_viewer("int32", int)
longs = array_viewer("int64", int)


@jitable
def work_column(job: Job, column: int) -> int:
    """The address of a column of WORK."""
    return job.work + column * job.stride


@jitable
def read(address: int, index: int, is_f64: int) -> float:
    """An entry of a column of either width."""
    return doubles(address)[index] if is_f64 else np.float64(singles(address)[index])


@jitable
def write(address: int, index: int, is_f64: int, value: float) -> None:
    """Set an entry of a column of either width."""
    if is_f64:
        doubles(address)[index] = value
    else:
        singles(address)[index] = value
