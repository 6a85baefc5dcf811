"""The pass backwards through a kept history, which takes gradients from each step to the last.

The adjoint of a quantity is the derivative of the caller's loss in it. A generation's adjoints are
columns of float64: one for the normalised log weights, and one for each coordinate of the state.
A particle hands its own to its ancestor, and what is left goes to the numbers that it fetched.
"""

from ctypes import c_double, c_int64
from functools import cache
from typing import Annotated

from ..vm.frame import BLOCK, CONSTANTS, STEP_INPUTS, Frame
from ..vm.jit_cache import NativeFunction, build, jitable
from ..vm.primitives import call, struct_viewer
from ..vm.structs import CArray, dtype_of, offset_of
from .launch_args import (
    ANCESTORS,
    MEMBER,
    MOVE,
    NEW,
    OLD,
    PARTIALS,
    SCALARS,
    SCRATCH,
    STEP,
    WORK,
    doubles,
    indices,
    longs,
)

# The routine MOVE of a pullback reads the generations OLD and NEW, and these:
ADJOINTS = WORK  # Those of the new generation.
SURPLUS = 0  # In GIVEN, the adjoint of the increment less those of all the log weights.
# It writes one number to TALLY for each sink, and these columns, of one block, to SCRATCH:
HANDED_BACK = SCRATCH  # Adjoints for the ancestors; then an adjoint and an offset for each lookup.
BLOCK_STRIDE = 4 * BLOCK


class Pullback:
    """The routines that take one kind of step backwards, and where their gradients go."""

    routines: Annotated[CArray[int], c_int64 * (MOVE + 1)]  # The address of each.
    table: int  # The address of the places that each batch member fetches from.
    table_bytes: int  # From one member's places to the next's.
    constants: int  # The address of the numbers of the run.
    constants_gradient: int  # That of their gradient.
    rows: int  # The address of the numbers of the first step.
    rows_gradient: int  # That of their gradient.
    row_bytes: int  # From one step's numbers to the next's.
    sinks: int  # How many fetched numbers have a gradient.
    sink_places: int  # The address of two int64 for each: its area, and its column of the table.
    lookups: int  # How many looked-up numbers have one.
    lookup_places: int  # The address of an int64 for each: its column of the table.


class Reversal(Frame):
    """One pass backwards, with the frame of its one thread."""

    interpreter: int  # The address of the C function that runs a routine.
    size: int  # How many particles a batch member has.
    members: int  # How many batch members there are.
    steps: int  # How many steps there are.
    columns: int  # How many columns of adjoints a generation has.
    rings: int  # The address of the first member's generation before the first step.
    generation_bytes: int  # From one generation to the next.
    ring_bytes: int  # From one member's generations to the next's.
    pullbacks: int  # The address of an int64 for each step: the address of its `Pullback`.
    variational: bool  # Whether a step that resampled hands no adjoint back to the weights.
    pitch: int  # Numbers in a column of adjoints.
    adjoints: int  # The address of the last generation's, by member. It ends with the first's.
    spare: int  # The address of room for one member's.
    of_increments: int  # The address of the increments' adjoints, by step and then by member.
    of_history: int  # The address of more for each generation, by step and then member; or 0.
    given: Annotated[CArray[float], c_double * 1]  # The area GIVEN.


PULLBACK = dtype_of(Pullback)
REVERSAL = dtype_of(Reversal)
_GIVEN_OFFSET = offset_of(Reversal, "given")
_as_pullback = struct_viewer(Pullback)
_as_reversal = struct_viewer(Reversal)


@cache
def reversal() -> NativeFunction:
    """The C function that takes the address of a `Reversal`."""
    return build(_reverse)


def _reverse(address: int, _: int) -> None:
    job = _as_reversal(address)
    job.address[SCALARS] = address + _GIVEN_OFFSET
    numbers = job.columns * job.pitch
    for member in range(job.members):
        job.address[ADJOINTS] = job.adjoints + 8 * member * numbers
        own = doubles(job.address[ADJOINTS])
        prepared = 0
        for step in range(job.steps - 1, -1, -1):
            if job.of_history:
                more = doubles(job.of_history + 8 * (step * job.members + member) * numbers)
                for i in range(numbers):
                    own[i] += more[i]
            pullback = _as_pullback(longs(job.pullbacks)[step])
            if prepared != longs(job.pullbacks)[step]:
                prepared = longs(job.pullbacks)[step]
                job.table = pullback.table + member * pullback.table_bytes
                job.address[CONSTANTS] = pullback.constants
                call(job.interpreter, pullback.routines[MEMBER], address)
            _step_back(job, address, pullback, member, step)


@jitable
def _step_back(job: Reversal, address: int, pullback: Pullback, member: int, step: int) -> None:
    """Replace the adjoints of a step's generation by those of the one before."""
    own = doubles(job.address[ADJOINTS])
    earlier = doubles(job.spare)
    job.address[OLD] = job.rings + member * job.ring_bytes + step * job.generation_bytes
    job.address[NEW] = job.address[OLD] + job.generation_bytes
    job.address[STEP_INPUTS] = pullback.rows + step * pullback.row_bytes
    call(job.interpreter, pullback.routines[STEP], address)
    ancestors = job.address[NEW] + ANCESTORS * job.stride[NEW]

    surplus = doubles(job.of_increments)[step * job.members + member]
    moved = 0
    for i in range(job.size):
        surplus -= own[i]
        moved += indices(ancestors)[i] != i
    job.given[SURPLUS] = surplus
    first_column = 1 if job.variational and moved else 0

    for i in range(job.columns * job.pitch):
        earlier[i] = 0.0
    for start in range(0, job.size, BLOCK):
        job.count = min(BLOCK, job.size - start)
        job.first[NEW] = start
        job.first[ADJOINTS] = start
        job.indices = ancestors + 4 * start
        call(job.interpreter, pullback.routines[MOVE], address)
        for column in range(first_column, job.columns):
            handed = doubles(job.address[HANDED_BACK] + 2 * column * BLOCK_STRIDE)
            for i in range(job.count):
                earlier[column * job.pitch + indices(job.indices)[i]] += handed[i]
        _add_to_gradients(job, pullback, step)
    for i in range(job.columns * job.pitch):
        own[i] = earlier[i]


@jitable
def _add_to_gradients(job: Reversal, pullback: Pullback, step: int) -> None:
    """Add what a block owes to the numbers that it fetched or looked up."""
    places = longs(job.table)
    of_constants = doubles(pullback.constants_gradient)
    of_row = doubles(pullback.rows_gradient + step * pullback.row_bytes)
    for sink in range(pullback.sinks):
        area = longs(pullback.sink_places)[2 * sink]
        place = places[longs(pullback.sink_places)[2 * sink + 1]]
        if area == STEP_INPUTS:
            of_row[place] += doubles(job.address[PARTIALS])[sink]
        else:
            of_constants[place] += doubles(job.address[PARTIALS])[sink]
    for lookup in range(pullback.lookups):
        handed = job.address[HANDED_BACK] + 2 * (job.columns + 2 * lookup) * BLOCK_STRIDE
        first = places[longs(pullback.lookup_places)[lookup]]
        for i in range(job.count):
            of_constants[first + int(doubles(handed + 2 * BLOCK_STRIDE)[i])] += doubles(handed)[i]
