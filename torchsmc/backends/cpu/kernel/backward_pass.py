"""The backward pass of the pathwise gradient, through a stored history.

The adjoint of a quantity is the derivative of the caller's loss with respect to it. A generation's
adjoints are float64 columns: one for the normalised log weights, and one for each coordinate of the
state. Each step passes its adjoints on to the ancestors, and to the constants and step inputs.

In the gradient of the log-likelihood, only the ancestors of the last particles have adjoints. Their
lineages soon coalesce, so a step of a long series differentiates few of its particles.
"""

from ctypes import c_double, c_int64
from functools import cache
from typing import Annotated

from ....compiler.ir.segments import (
    CONSTANTS,
    NEW,
    OLD,
    PARTIALS,
    SCALARS,
    SCRATCH,
    STEP_INPUTS,
    WORK,
)
from ....compiler.ir.step_layout import ANCESTORS, MOVE
from ..vm.frame import TILE_SIZE, Frame
from ..vm.jit_cache import NativeFunction, build, jitable
from ..vm.primitives import call, struct_viewer
from ..vm.structs import CArray, dtype_of, offset_of
from .launch_args import PER_ELEMENT, PER_STEP, doubles, indices, longs, octets

# The routine MOVE of a pullback reads the generations OLD and NEW, and these two inputs.
ADJOINTS = WORK  # The adjoints of the new generation.
LOG_SUM_ADJOINT = 0  # In SCALARS: the increment's adjoint, less the sum of the log weights'.
# It writes an adjoint to PARTIALS for each fetched number. To this segment it writes columns of one
# tile: the adjoints for the ancestors, and then an adjoint and an offset for each lookup.
OUTPUT_ADJOINTS = SCRATCH
TILE_STRIDE = 4 * TILE_SIZE

_ROUNDING = 1e-12  # A sum of adjoints that is this small, relative to its terms, is zero.


class PullbackArgs:
    """The routines that differentiate one kind of step, and where their gradients go."""

    routines: Annotated[CArray[int], c_int64 * (MOVE + 1)]  # The address of each routine.
    table: int  # The address of the offsets at which each batch element fetches its numbers.
    table_bytes: int  # The stride of `table` between elements.
    constants: int  # The address of the run's constants.
    constants_gradient: int  # The address of their gradient.
    step_inputs: int  # The address of the first step's inputs.
    step_inputs_gradient: int  # The address of their gradient.
    step_bytes: int  # The stride of both between steps.
    fetches: int  # The number of fetched numbers that have a gradient.
    fetch_columns: int  # The address of two int64 for each: its segment, and its column of `table`.
    lookups: int  # The number of looked-up numbers that have a gradient.
    lookup_columns: int  # The address of an int64 for each: its column of `table`.


class BackwardPassArgs(Frame):
    """The arguments of a backward pass, and the interpreter frame of its one thread."""

    interpreter: int  # The address of the C function that runs a routine.
    size: int  # The number of particles in each batch element.
    batch_size: int
    steps: int
    columns: int  # The number of columns of adjoints in a generation.
    rings: int  # The address of the first element's generation before the first step.
    generation_bytes: int  # The stride of `rings` between steps.
    ring_bytes: int  # The stride of `rings` between elements.
    pullbacks: int  # The address of an int64 for each step: the address of its `PullbackArgs`.
    idle: int  # As for `Job`. An idle step passes its adjoints on unchanged.
    variational: bool  # Whether a step that resampled passes no adjoint to the earlier weights.
    pitch: int  # The number of entries in a column of adjoints.
    adjoints: int  # The address of the last generation's adjoints, which become the first's.
    scratch: int  # The address of room for one element's adjoints.
    packed: int  # The address of room for a generation, into which some particles are copied.
    live: int  # The address of an int32 for each particle that has an adjoint: its index.
    first_draw: int  # The column of a generation at which the stored draws start, in float64.
    num_draws: int
    increment_adjoints: int  # The address of the increments' adjoints, by step and then element.
    history_adjoints: int  # The address of extra adjoints for every step and element, or 0.
    scalars: Annotated[CArray[float], c_double * 1]  # The segment SCALARS.


PULLBACK_ARGS = dtype_of(PullbackArgs)
BACKWARD_PASS_ARGS = dtype_of(BackwardPassArgs)
_SCALARS_OFFSET = offset_of(BackwardPassArgs, "scalars")
_as_pullback = struct_viewer(PullbackArgs)
_as_backward_pass = struct_viewer(BackwardPassArgs)


@cache
def backward_entry() -> NativeFunction:
    """Return the C function that runs the backward pass, given a `BackwardPassArgs`'s address."""
    return build(_reverse)


def _reverse(address: int, _: int) -> None:
    args = _as_backward_pass(address)
    args.address[SCALARS] = address + _SCALARS_OFFSET
    numbers = args.columns * args.pitch
    for element in range(args.batch_size):
        args.address[ADJOINTS] = args.adjoints + 8 * element * numbers
        adjoints = doubles(args.address[ADJOINTS])
        prepared = 0
        for step in range(args.steps - 1, -1, -1):
            if args.history_adjoints:
                offset = 8 * (step * args.batch_size + element) * numbers
                extra = doubles(args.history_adjoints + offset)
                for i in range(numbers):
                    adjoints[i] += extra[i]
            if args.idle and octets(args.idle)[step * args.batch_size + element]:
                continue
            pullback = _as_pullback(longs(args.pullbacks)[step])
            if prepared != longs(args.pullbacks)[step]:
                prepared = longs(args.pullbacks)[step]
                args.table = pullback.table + element * pullback.table_bytes
                args.address[CONSTANTS] = pullback.constants
                call(args.interpreter, pullback.routines[PER_ELEMENT], address)
            _step_back(args, address, pullback, element, step)


@jitable
def _step_back(
    args: BackwardPassArgs, address: int, pullback: PullbackArgs, element: int, step: int
) -> None:
    """Replace the adjoints of a step's generation with those of the generation before."""
    adjoints = doubles(args.address[ADJOINTS])
    earlier = doubles(args.scratch)
    args.address[OLD] = args.rings + element * args.ring_bytes + step * args.generation_bytes
    args.address[NEW] = args.address[OLD] + args.generation_bytes
    args.address[STEP_INPUTS] = pullback.step_inputs + step * pullback.step_bytes
    call(args.interpreter, pullback.routines[PER_STEP], address)
    first_column = 1 if args.variational and _has_resampled(args) else 0

    count = _find_live_particles(args)
    log_sum_adjoint = doubles(args.increment_adjoints)[step * args.batch_size + element]
    magnitude = 0.0
    for k in range(count):
        log_sum_adjoint -= adjoints[indices(args.live)[k]]
        magnitude += abs(adjoints[indices(args.live)[k]])
    if abs(log_sum_adjoint) <= _ROUNDING * magnitude:
        log_sum_adjoint = 0.0
    args.scalars[LOG_SUM_ADJOINT] = log_sum_adjoint
    # If that is not zero, the normalisation of the weights gives every particle an adjoint.
    if log_sum_adjoint == 0 and 2 * count <= args.size:
        _pack_live_particles(args, count)
    else:
        count = args.size

    ancestors = args.address[NEW] + ANCESTORS * args.stride[NEW]
    numbers = args.columns * args.pitch
    for i in range(numbers):
        earlier[i] = 0.0
    for start in range(0, count, TILE_SIZE):
        args.count = min(TILE_SIZE, count - start)
        args.first[NEW] = start
        args.first[ADJOINTS] = start
        args.indices = ancestors + 4 * start
        call(args.interpreter, pullback.routines[MOVE], address)
        for column in range(first_column, args.columns):
            outputs = doubles(args.address[OUTPUT_ADJOINTS] + 2 * column * TILE_STRIDE)
            sums = doubles(args.scratch + 8 * column * args.pitch)
            parents = indices(args.indices)
            for i in range(args.count):
                sums[parents[i]] += outputs[i]
        _add_to_gradients(args, pullback, step)
    for i in range(numbers):
        adjoints[i] = earlier[i]


@jitable
def _has_resampled(args: BackwardPassArgs) -> bool:
    """Return whether any particle of the generation NEW has an ancestor of another index."""
    ancestors = indices(args.address[NEW] + ANCESTORS * args.stride[NEW])
    moved = 0
    for i in range(args.size):
        moved += ancestors[i] != i
    return moved > 0


@jitable
def _find_live_particles(args: BackwardPassArgs) -> int:
    """List in `live` the particles that have a nonzero adjoint, and return their number."""
    live, size = indices(args.live), args.size
    for i in range(size):
        live[i] = 0
    for column in range(args.columns):
        adjoints = doubles(args.address[ADJOINTS] + 8 * column * args.pitch)
        for i in range(size):
            live[i] |= adjoints[i] != 0
    count = 0
    for i in range(size):
        is_live = live[i]
        live[count] = i
        count += is_live
    return count


@jitable
def _pack_live_particles(args: BackwardPassArgs, count: int) -> None:
    """Make NEW a generation of only the live particles, and move their adjoints to match.

    Their log weights are left at zero, since those only multiply the adjoint of the log sum.
    """
    offset = ANCESTORS * args.stride[NEW]
    ancestors, live = indices(args.address[NEW] + offset), indices(args.live)
    for k in range(count):
        indices(args.packed + offset)[k] = ancestors[live[k]]
    for draw in range(args.num_draws):
        offset = (args.first_draw + 2 * draw) * args.stride[NEW]
        _take(args.address[NEW] + offset, args.packed + offset, args.live, count)
    for column in range(args.columns):
        adjoints = args.address[ADJOINTS] + 8 * column * args.pitch
        _take(adjoints, adjoints, args.live, count)
    args.address[NEW] = args.packed


@jitable
def _take(source: int, target: int, chosen: int, count: int) -> None:
    """Copy the chosen float64 to the front of `target`. The indices rise, so it may be `source`."""
    for k in range(count):
        doubles(target)[k] = doubles(source)[indices(chosen)[k]]


@jitable
def _add_to_gradients(args: BackwardPassArgs, pullback: PullbackArgs, step: int) -> None:
    """Add a tile's contribution to the gradients of the numbers that it fetched or looked up."""
    offsets = longs(args.table)
    constants_gradient = doubles(pullback.constants_gradient)
    inputs_gradient = doubles(pullback.step_inputs_gradient + step * pullback.step_bytes)
    for fetch in range(pullback.fetches):
        segment = longs(pullback.fetch_columns)[2 * fetch]
        offset = offsets[longs(pullback.fetch_columns)[2 * fetch + 1]]
        if segment == STEP_INPUTS:
            inputs_gradient[offset] += doubles(args.address[PARTIALS])[fetch]
        else:
            constants_gradient[offset] += doubles(args.address[PARTIALS])[fetch]
    for lookup in range(pullback.lookups):
        outputs = args.address[OUTPUT_ADJOINTS] + 2 * (args.columns + 2 * lookup) * TILE_STRIDE
        first = offsets[longs(pullback.lookup_columns)[lookup]]
        for i in range(args.count):
            index = first + int(doubles(outputs + 2 * TILE_STRIDE)[i])
            constants_gradient[index] += doubles(outputs)[i]
