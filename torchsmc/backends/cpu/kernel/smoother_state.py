"""What the smoothers' kernels share: a thread that walks through a ring of kept generations.

Their programs are of a pair: a particle of one step, and a state of the next. So the step at a
place of the ring has the generation before it as its area OLD.
"""

from ..vm.frame import BLOCK, CONSTANTS, STEP_INPUTS, Frame
from ..vm.jit_cache import jitable
from ..vm.primitives import atomic_add, call, struct_viewer
from ..vm.structs import dtype_of
from .launch_args import (
    ANCESTORS,
    FLAGS,
    MEMBER,
    NEW,
    OLD,
    STEP,
    WORK,
    as_program,
    doubles,
    indices,
    read,
)
from .rng import FOR_ANCESTORS, FOR_MOVES, derived, uniform

# Two more areas. Each has a float64 column for every number of an additive term.
OLD_SUMS = 8  # The sums that the particles of the step before carry.
NEW_SUMS = 9  # Those of this step's.

# The columns of WORK. All but the first are of one block.
CUMULATIVE = 0  # The running sum of the ancestors' weights, in float64.
POINTS = 2  # The points at which it is inverted, in float64.
PROPOSED = 4  # The ancestors that are found there, as int32.
REACH = 6  # The log density of each state given the ancestor at which its chain stands.
ACCEPTED = 8  # Whether the chain moves to the proposed one.
SCALED = 10  # The backward weights of the ancestors, relative to the largest.
CHAINS = 12  # The ancestors at which the chains of PaRIS stand, as int32.
COLUMNS = 14  # How many there are.

# The routines, after those of the three levels.
WEIGH = 3  # Fill CUMULATIVE, from 0 in each block.
START = 4  # Fill REACH.
TRY = 5  # Take a Metropolis step.
ADD = 6  # Add the ancestor's sums and the term to NEW_SUMS.
TABULATE = 7  # Fill SCALED, for the one state in GIVEN.
MEAN = 7  # In a program without TABULATE: tally NEW_SUMS by the weights of their particles.

# The ways of drawing a path's ancestor.
GENEALOGY = 0
METROPOLIS = 1
BACKWARD = 2


class Walker(Frame):
    """One thread's frame, and its task. It takes whole batch members."""

    own: int  # Its own address.
    stop: bool  # Set from outside, it makes the thread leave.
    has_helpers: bool  # It never has. `team.together` asks.
    claimed: int  # The address of the count of members that threads have taken.
    interpreter: int  # The address of the C function that runs a routine.
    program: int  # That of the `Program`, or 0 if none is needed.

    # The history.
    size: int  # How many particles a generation has.
    members: int  # How many batch members there are.
    is_f64: bool  # Whether weights are in float64.
    width: int  # How many coordinates the state has.
    columns: int  # The address of two int64 for each: its column, and whether that is wide.
    rings: int  # The address of the first member's ring. The others follow.
    ring_bytes: int  # From one member's ring to the next's.
    generation_bytes: int  # From one place to the next.

    # The steps.
    first_row: int  # The row of the series that is at place 1.
    steps: int  # How many places are filled from there.
    key: int  # All random numbers follow from it, the row and the member.
    flags: int  # The address of the flags of the first step and member. Members are innermost.
    record_bytes: int  # From one's flags to the next's.

    # What is made.
    method: int  # The way of drawing ancestors.
    moves: int  # How many steps a Metropolis chain takes.
    outputs: int  # How many paths there are, or weights, or numbers in a term.
    out: int  # The address of the first member's results.
    out_bytes: int  # From one member's results to the next's.
    out_step_bytes: int  # From those of one place to the next's.
    carried: int  # The address of two areas of sums for each member.
    best: int  # The address of a float64 for each state that is asked about: its top log weight,
    mass: int  # and the sum of its backward weights, relative to that.

    # Where it stands.
    member: int  # Which member.
    step_seed: int  # That of the step's random numbers.


WALKER = dtype_of(Walker)
as_walker = struct_viewer(Walker)


@jitable
def run(walker: Walker, routine: int) -> None:
    """Call one of the program's routines."""
    call(walker.interpreter, as_program(walker.program).routines[routine], walker.own)


@jitable
def column(walker: Walker, area: int, number: int) -> int:
    """The address of a column of an area."""
    return walker.address[area] + number * walker.stride[area]


@jitable
def generation(walker: Walker, place: int) -> int:
    """The address of the member's generation at a place."""
    return walker.rings + walker.member * walker.ring_bytes + place * walker.generation_bytes


@jitable
def result(walker: Walker, place: int) -> int:
    """The address of the member's results for a place."""
    return walker.out + walker.member * walker.out_bytes + place * walker.out_step_bytes


@jitable
def claim(walker: Walker) -> bool:
    """Turn to the next member, and return whether there is one."""
    walker.member = atomic_add(walker.claimed, 1)
    if walker.stop or walker.member >= walker.members:
        return False
    if walker.program:
        program = as_program(walker.program)
        walker.table = program.table + walker.member * program.table_bytes
        walker.address[CONSTANTS] = program.constants
        run(walker, MEMBER)
    return True


@jitable
def turn_to(walker: Walker, place: int) -> None:
    """Turn to the step that made the generation at a place."""
    row = walker.first_row + place - 1
    record = (place - 1) * walker.members + walker.member
    walker.step_seed = derived(derived(walker.key, row), walker.member)
    walker.address[OLD] = generation(walker, place - 1)
    walker.address[FLAGS] = walker.flags + record * walker.record_bytes
    if walker.program:
        program = as_program(walker.program)
        walker.address[STEP_INPUTS] = program.rows + row * program.row_bytes
        run(walker, STEP)


@jitable
def on_ancestors(walker: Walker, start: int) -> None:
    """Turn to a block of the ancestors, each in its own lane."""
    walker.start = start
    walker.count = min(BLOCK, walker.size - start)
    walker.first[OLD] = start
    walker.indices = 0


@jitable
def on_states(walker: Walker, start: int, total: int) -> None:
    """Turn to a block of the `total` states in the area NEW."""
    walker.start = start
    walker.count = min(BLOCK, total - start)
    walker.first[NEW] = start


@jitable
def weigh(walker: Walker) -> None:
    """Fill the column CUMULATIVE."""
    sums = doubles(column(walker, WORK, CUMULATIVE))
    for start in range(0, walker.size, BLOCK):
        on_ancestors(walker, start)
        walker.first[WORK] = start
        run(walker, WEIGH)
        if start:
            before = sums[start - 1]
            for i in range(start, start + walker.count):
                sums[i] += before
    walker.first[WORK] = 0


@jitable
def start_chains(walker: Walker, chains: int) -> None:
    """Start a chain for each state of the block. `chains` is where their ancestors stand."""
    walker.indices = chains
    run(walker, START)


@jitable
def move_chains(walker: Walker, chains: int, move: int) -> None:
    """Take a Metropolis step, with proposals drawn from the weights."""
    seed = derived(walker.step_seed, move)
    proposed = column(walker, WORK, PROPOSED)
    _draw(walker, proposed, derived(seed, FOR_ANCESTORS))
    walker.seed = derived(seed, FOR_MOVES)
    walker.indices = proposed
    run(walker, TRY)
    accepted = column(walker, WORK, ACCEPTED)
    for i in range(walker.count):
        moved = read(accepted, i, walker.is_f64) != 0
        indices(chains)[i] += moved * (indices(proposed)[i] - indices(chains)[i])
    walker.indices = chains


@jitable
def _draw(walker: Walker, address: int, seed: int) -> None:
    """Independent draws by bisection. All are halved together, so that their reads overlap."""
    sums = doubles(column(walker, WORK, CUMULATIVE))
    points = doubles(column(walker, WORK, POINTS))
    found = indices(address)
    count = walker.count
    total = sums[walker.size - 1]
    for i in range(count):
        points[i] = uniform(seed, walker.start + i) * total
        found[i] = 0
    left = walker.size
    while left > 1:
        half = left >> 1
        for i in range(count):
            found[i] += half * (sums[found[i] + half - 1] <= points[i])
        left -= half


@jitable
def recorded_ancestors(walker: Walker, place: int) -> int:
    """The address of the ancestors of the generation at a place."""
    return generation(walker, place) + ANCESTORS * walker.stride[OLD]
