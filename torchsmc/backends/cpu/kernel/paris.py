"""PaRIS. See `smoothing.AdditiveSmoother`, whose law this has."""

from ..vm.frame import BLOCK
from ..vm.jit_cache import NativeFunction, build, jitable
from .launch_args import NEW, PARTIALS, WORK, doubles, indices
from .rng import derived
from .smoother_state import (
    ADD,
    CHAINS,
    MEAN,
    NEW_SUMS,
    OLD_SUMS,
    Walker,
    as_walker,
    claim,
    column,
    generation,
    move_chains,
    on_states,
    recorded_ancestors,
    result,
    run,
    start_chains,
    turn_to,
    weigh,
)


def additive_entry() -> NativeFunction:
    """The C function that carries the sums forwards, given the address of a walker.

    The sums of an even row lie in the first of a member's two areas. Its results, which start at
    0, are for each place the weighted sum of each number, and then the sum of the weights.
    """
    return build(_carry_sums)


def _carry_sums(address: int, _: int) -> None:
    walker = as_walker(address)
    while claim(walker):
        for place in range(1, walker.steps + 1):
            if walker.stop:
                return
            row = walker.first_row + place - 1
            turn_to(walker, place)
            walker.address[NEW] = generation(walker, place)
            walker.address[OLD_SUMS] = _sums(walker, row - 1)
            walker.address[NEW_SUMS] = _sums(walker, row)
            weigh(walker)
            for start in range(0, walker.size, BLOCK):
                on_states(walker, start, walker.size)
                walker.first[NEW_SUMS] = start
                _extend(walker, place)
                _tally(walker, place)


@jitable
def _sums(walker: Walker, row: int) -> int:
    area_bytes = 2 * walker.outputs * walker.stride[NEW_SUMS]
    return walker.carried + (2 * walker.member + row % 2) * area_bytes


@jitable
def _extend(walker: Walker, place: int) -> None:
    """Give each particle of the block the average over its chain of ancestors."""
    for number in range(walker.outputs):
        sums = doubles(column(walker, NEW_SUMS, 2 * number) + 8 * walker.start)
        for i in range(walker.count):
            sums[i] = 0.0
    chains = column(walker, WORK, CHAINS)
    recorded = indices(recorded_ancestors(walker, place) + 4 * walker.start)
    for i in range(walker.count):
        indices(chains)[i] = recorded[i]
    start_chains(walker, chains)
    for move in range(walker.moves + 1):
        if move:
            move_chains(walker, chains, move)
        walker.seed = derived(walker.step_seed, walker.moves + 1 + move)  # The term may draw.
        run(walker, ADD)


@jitable
def _tally(walker: Walker, place: int) -> None:
    run(walker, MEAN)
    for number in range(walker.outputs + 1):
        doubles(result(walker, place))[number] += doubles(walker.address[PARTIALS])[number]
