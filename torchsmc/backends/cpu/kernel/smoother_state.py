"""The thread context and the helpers that the smoothers' kernels share.

A smoother passes through a ring buffer of stored generations. Its program evaluates the transition
density of a pair: an ancestor at one step, and a state at the next. So for the step that made a
slot, the segment OLD is the generation in the slot before.
"""

from ....compiler.ir.segments import CONSTANTS, FLAGS, NEW, OLD, STEP_INPUTS, WORK
from ....compiler.ir.step_layout import ANCESTORS, FOR_ANCESTORS, FOR_MOVES
from ..vm.frame import TILE_SIZE, Frame
from ..vm.jit_cache import jitable
from ..vm.primitives import atomic_add, call, struct_viewer
from ..vm.structs import dtype_of
from .launch_args import PER_ELEMENT, PER_STEP, as_program, doubles, indices, octets, read
from .rng import derive_seed, uniform

# The segments of PaRIS. Each has a float64 column for every component of the additive term.
OLD_SUMS = 8  # The sums of the previous step's particles.
NEW_SUMS = 9  # The sums of this step's particles.

# The columns of WORK. All but the first hold one tile.
CUMULATIVE = 0  # The cumulative weights of the ancestors, in float64.
POINTS = 2  # The points at which CUMULATIVE is inverted, in float64.
PROPOSED = 4  # The ancestors at those points, as int32.
LOG_DENSITY = 6  # The log transition density of each state, given its chain's current ancestor.
ACCEPTED = 8  # Whether each chain accepts its proposed ancestor.
SCALED = 10  # The backward weights of the ancestors, relative to the largest.
CHAINS = 12  # The current ancestor of each chain of PaRIS, as int32.
COLUMNS = 14  # The number of columns in WORK.

# The routines. Routines 0 to 2 compute hoisted terms, as in `launch_args`.
ACCUMULATE_WEIGHTS = 3  # Fill CUMULATIVE, restarting the sum in each tile.
START_CHAINS = 4  # Fill LOG_DENSITY.
MOVE_CHAINS = 5  # Take a Metropolis step.
ADD_TERM = 6  # Add the ancestor's sums and the term to NEW_SUMS.
BACKWARD_WEIGHTS = 7  # Fill SCALED, for the one state in SCALARS.
MEAN = 7  # Reduce NEW_SUMS by the particles' weights. No program has both this and the last.

# The methods of drawing a path's ancestor.
GENEALOGY = 0
METROPOLIS = 1
BACKWARD = 2


class SmootherContext(Frame):
    """One smoother thread's interpreter frame and arguments. It takes whole batch elements."""

    self_address: int
    stop: bool  # Python sets this to make the thread return.
    has_helpers: bool  # Always false. `thread_pool.run_threads` reads it.
    next_element: int  # The address of the counter with which threads claim batch elements.
    interpreter: int  # The address of the C function that runs a routine.
    program: int  # The address of the `ProgramArgs`, or 0 if no density is needed.

    # The history.
    size: int  # The number of particles in a generation.
    batch_size: int
    is_f64: bool  # Whether the weights are float64.
    width: int  # The number of coordinates of the state.
    columns: int  # The address of two int64 for each coordinate: its column, and if it is float64.
    rings: int  # The address of the first element's ring buffer. The others follow it.
    ring_bytes: int  # The stride of `rings` between elements.
    generation_bytes: int  # The stride of `rings` between slots.

    # The steps.
    first_row: int  # The row of the series that slot 1 holds.
    steps: int  # The number of slots that are filled, from slot 1.
    idle: int  # As for `Job`.
    key: int  # With the row and the element, the key determines every random number.
    flags: int  # The address of the error flags, by step and then by element.
    record_bytes: int  # The stride of `flags` between elements.

    # The outputs.
    method: int  # The method of drawing ancestors.
    moves: int  # The number of steps that each Metropolis chain takes.
    outputs: int  # The number of paths, of weights, or of components of the additive term.
    out: int  # The address of the first element's results.
    out_bytes: int  # The stride of `out` between elements.
    out_step_bytes: int  # The stride of `out` between slots.
    sums: int  # The address of the two segments of sums that PaRIS keeps for each element.
    largest: int  # The address of each state's largest backward log weight, in float64.
    weight_sums: int  # The address of each state's sum of backward weights, relative to `largest`.

    # The current step of the current batch element.
    element: int
    step_seed: int


SMOOTHER_CONTEXT = dtype_of(SmootherContext)
as_smoother = struct_viewer(SmootherContext)


@jitable
def run_routine(smoother: SmootherContext, routine: int) -> None:
    """Call one of the program's routines."""
    call(
        smoother.interpreter, as_program(smoother.program).routines[routine], smoother.self_address
    )


@jitable
def column(smoother: SmootherContext, segment: int, number: int) -> int:
    """Return the address of a column of a segment."""
    return smoother.address[segment] + number * smoother.stride[segment]


@jitable
def generation(smoother: SmootherContext, slot: int) -> int:
    """Return the address of the current batch element's generation in a slot."""
    return (
        smoother.rings + smoother.element * smoother.ring_bytes + slot * smoother.generation_bytes
    )


@jitable
def result(smoother: SmootherContext, slot: int) -> int:
    """Return the address of the current batch element's results for a slot."""
    return smoother.out + smoother.element * smoother.out_bytes + slot * smoother.out_step_bytes


@jitable
def claim_element(smoother: SmootherContext) -> bool:
    """Claim the next batch element, and return whether there was one."""
    smoother.element = atomic_add(smoother.next_element, 1)
    if smoother.stop or smoother.element >= smoother.batch_size:
        return False
    if smoother.program:
        program = as_program(smoother.program)
        smoother.table = program.table + smoother.element * program.table_bytes
        smoother.address[CONSTANTS] = program.constants
        run_routine(smoother, PER_ELEMENT)
    return True


@jitable
def select_step(smoother: SmootherContext, slot: int) -> None:
    """Point the context at the step that made the generation in a slot."""
    row = smoother.first_row + slot - 1
    record = (slot - 1) * smoother.batch_size + smoother.element
    smoother.step_seed = derive_seed(derive_seed(smoother.key, row), smoother.element)
    smoother.address[OLD] = generation(smoother, slot - 1)
    smoother.address[FLAGS] = smoother.flags + record * smoother.record_bytes
    if smoother.program:
        program = as_program(smoother.program)
        smoother.address[STEP_INPUTS] = program.step_inputs + row * program.step_bytes
        run_routine(smoother, PER_STEP)


@jitable
def is_idle(smoother: SmootherContext, slot: int) -> bool:
    """Return whether the generation in a slot is only a copy of the one before."""
    flag = (smoother.first_row + slot - 1) * smoother.batch_size + smoother.element
    return smoother.idle != 0 and octets(smoother.idle)[flag] != 0


@jitable
def select_ancestor_tile(smoother: SmootherContext, start: int) -> None:
    """Point the context at the tile of ancestors from `start`, with one ancestor in each lane."""
    smoother.start = start
    smoother.count = min(TILE_SIZE, smoother.size - start)
    smoother.first[OLD] = start
    smoother.indices = 0


@jitable
def select_state_tile(smoother: SmootherContext, start: int, total: int) -> None:
    """Point the context at the tile from `start`, of the `total` states in the segment NEW."""
    smoother.start = start
    smoother.count = min(TILE_SIZE, total - start)
    smoother.first[NEW] = start


@jitable
def accumulate_weights(smoother: SmootherContext) -> None:
    """Fill the column CUMULATIVE."""
    sums = doubles(column(smoother, WORK, CUMULATIVE))
    for start in range(0, smoother.size, TILE_SIZE):
        select_ancestor_tile(smoother, start)
        smoother.first[WORK] = start
        run_routine(smoother, ACCUMULATE_WEIGHTS)
        if start:
            before = sums[start - 1]
            for i in range(start, start + smoother.count):
                sums[i] += before
    smoother.first[WORK] = 0


@jitable
def start_chains(smoother: SmootherContext, chains: int) -> None:
    """Start a Metropolis chain for each state of the tile, at the ancestors stored at `chains`."""
    smoother.indices = chains
    run_routine(smoother, START_CHAINS)


@jitable
def move_chains(smoother: SmootherContext, chains: int, move: int) -> None:
    """Take one independence Metropolis step, with ancestors proposed from the filter's weights."""
    seed = derive_seed(smoother.step_seed, move)
    proposed = column(smoother, WORK, PROPOSED)
    _draw_proposals(smoother, proposed, derive_seed(seed, FOR_ANCESTORS))
    smoother.seed = derive_seed(seed, FOR_MOVES)
    smoother.indices = proposed
    run_routine(smoother, MOVE_CHAINS)
    accepted = column(smoother, WORK, ACCEPTED)
    for i in range(smoother.count):
        moved = read(accepted, i, smoother.is_f64) != 0
        indices(chains)[i] += moved * (indices(proposed)[i] - indices(chains)[i])
    smoother.indices = chains


@jitable
def _draw_proposals(smoother: SmootherContext, address: int, seed: int) -> None:
    """Draw ancestors by bisection. The searches advance together, so that their reads overlap."""
    sums = doubles(column(smoother, WORK, CUMULATIVE))
    points = doubles(column(smoother, WORK, POINTS))
    found = indices(address)
    count = smoother.count
    total = sums[smoother.size - 1]
    for i in range(count):
        points[i] = uniform(seed, smoother.start + i) * total
        found[i] = 0
    left = smoother.size
    while left > 1:
        half = left >> 1
        for i in range(count):
            found[i] += half * (sums[found[i] + half - 1] <= points[i])
        left -= half


@jitable
def recorded_ancestors(smoother: SmootherContext, slot: int) -> int:
    """Return the address of the ancestors that the filter recorded in a slot."""
    return generation(smoother, slot) + ANCESTORS * smoother.stride[OLD]
