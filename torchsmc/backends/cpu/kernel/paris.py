"""PaRIS in the CPU kernel (Olsson and Westerborn, 2017).

The results have the same distribution as `smoothing.AdditiveSmoother`.
"""

from ....compiler.ir.segments import NEW, PARTIALS, WORK
from ..vm.frame import TILE_SIZE
from ..vm.jit_cache import NativeFunction, build, jitable
from .launch_args import doubles, indices
from .rng import derive_seed
from .smoother_state import (
    ADD_TERM,
    CHAINS,
    MEAN,
    NEW_SUMS,
    OLD_SUMS,
    SmootherContext,
    accumulate_weights,
    as_smoother,
    claim_element,
    column,
    generation,
    move_chains,
    recorded_ancestors,
    result,
    run_routine,
    select_state_tile,
    select_step,
    start_chains,
)


def paris_entry() -> NativeFunction:
    """Return the C function that runs PaRIS, given the address of a `SmootherContext`.

    The results must start at zero. For each slot they receive the weighted total of each component
    of the particles' sums, and then the total weight.
    """
    return build(_carry_sums)


def _carry_sums(address: int, _: int) -> None:
    smoother = as_smoother(address)
    while claim_element(smoother):
        for slot in range(1, smoother.steps + 1):
            if smoother.stop:
                return
            row = smoother.first_row + slot - 1
            select_step(smoother, slot)
            smoother.address[NEW] = generation(smoother, slot)
            smoother.address[OLD_SUMS] = _sums_address(smoother, row - 1)
            smoother.address[NEW_SUMS] = _sums_address(smoother, row)
            accumulate_weights(smoother)
            for start in range(0, smoother.size, TILE_SIZE):
                select_state_tile(smoother, start, smoother.size)
                smoother.first[NEW_SUMS] = start
                _update_sums(smoother, slot)
                _add_to_totals(smoother, slot)


@jitable
def _sums_address(smoother: SmootherContext, row: int) -> int:
    """Return the address of a row's sums. Even rows use the first of the element's two segments."""
    segment_bytes = 2 * smoother.outputs * smoother.stride[NEW_SUMS]
    return smoother.sums + (2 * smoother.element + row % 2) * segment_bytes


@jitable
def _update_sums(smoother: SmootherContext, slot: int) -> None:
    """Set each particle's sum to the mean of (ancestor's sum + term) over its chain."""
    for number in range(smoother.outputs):
        sums = doubles(column(smoother, NEW_SUMS, 2 * number) + 8 * smoother.start)
        for i in range(smoother.count):
            sums[i] = 0.0
    chains = column(smoother, WORK, CHAINS)
    recorded = indices(recorded_ancestors(smoother, slot) + 4 * smoother.start)
    for i in range(smoother.count):
        indices(chains)[i] = recorded[i]
    start_chains(smoother, chains)
    for move in range(smoother.moves + 1):
        if move:
            move_chains(smoother, chains, move)
        # The additive term may draw random numbers.
        smoother.seed = derive_seed(smoother.step_seed, smoother.moves + 1 + move)
        run_routine(smoother, ADD_TERM)


@jitable
def _add_to_totals(smoother: SmootherContext, slot: int) -> None:
    """Add the tile's weighted sums and its total weight to the results of a slot."""
    run_routine(smoother, MEAN)
    for number in range(smoother.outputs + 1):
        doubles(result(smoother, slot))[number] += doubles(smoother.address[PARTIALS])[number]
