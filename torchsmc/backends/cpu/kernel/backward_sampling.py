"""Paths drawn backwards through a history, and its particles weighted backwards.

See `smoothing.paths` and `smoothing.marginals`, whose law this has.
"""

import math

from ..vm.frame import BLOCK
from ..vm.jit_cache import NativeFunction, build, jitable
from .independent_resampling import search
from .launch_args import (
    ANCESTOR,
    ANCESTORS,
    LARGEST,
    NEW,
    OLD,
    PARTIALS,
    RELATIVE_SUM,
    SCALARS,
    WORK,
    doubles,
    indices,
    longs,
    read,
    singles,
)
from .rng import derived, uniform
from .smoother_state import (
    BACKWARD,
    METROPOLIS,
    SCALED,
    TABULATE,
    Walker,
    as_walker,
    claim,
    column,
    generation,
    move_chains,
    on_ancestors,
    on_states,
    recorded_ancestors,
    result,
    run,
    start_chains,
    turn_to,
    weigh,
)


def paths_entry() -> NativeFunction:
    """The C function that draws paths, given the address of a walker.

    Its results are generations with a particle for each path, whose column ANCESTORS says which of
    the history's that is. It finds that column filled at the last place.
    """
    return build(_draw_paths)


def marginals_entry() -> NativeFunction:
    """The C function that weights the particles by the whole series.

    Its results are a float64 for each particle. It finds them filled at the last place, and 0 at
    the others.
    """
    return build(_weight_marginals)


def _draw_paths(address: int, _: int) -> None:
    walker = as_walker(address)
    while claim(walker):
        _collect(walker, walker.steps)
        for place in range(walker.steps, 1, -1):
            if walker.stop:
                return
            _step_back(walker, place)
            _collect(walker, place - 1)


@jitable
def _chosen(walker: Walker, place: int) -> int:
    """The address of the number of each path's particle at a place."""
    return result(walker, place) + ANCESTORS * walker.stride[NEW]


@jitable
def _collect(walker: Walker, place: int) -> None:
    """Copy the chosen particles of a place into the paths."""
    chosen = indices(_chosen(walker, place))
    for coordinate in range(walker.width):
        number = longs(walker.columns)[2 * coordinate]
        source = generation(walker, place) + number * walker.stride[OLD]
        target = result(walker, place) + number * walker.stride[NEW]
        if longs(walker.columns)[2 * coordinate + 1]:
            for path in range(walker.outputs):
                doubles(target)[path] = doubles(source)[chosen[path]]
        else:
            for path in range(walker.outputs):
                singles(target)[path] = singles(source)[chosen[path]]


@jitable
def _step_back(walker: Walker, place: int) -> None:
    """Choose each path's particle at the place before. Every method starts from its ancestor."""
    turn_to(walker, place)
    walker.address[NEW] = result(walker, place)
    chosen = _chosen(walker, place - 1)
    following = indices(_chosen(walker, place))
    recorded = indices(recorded_ancestors(walker, place))
    for path in range(walker.outputs):
        indices(chosen)[path] = recorded[following[path]]
    if walker.method == METROPOLIS:
        weigh(walker)
        for start in range(0, walker.outputs, BLOCK):
            on_states(walker, start, walker.outputs)
            start_chains(walker, chosen + 4 * start)
            for move in range(walker.moves):
                move_chains(walker, chosen + 4 * start, move)
    elif walker.method == BACKWARD:
        _draw_backward(walker, chosen)


@jitable
def _draw_backward(walker: Walker, chosen: int) -> None:
    """Each path's pick moves into a block of ancestors with the chance of its share so far."""
    scaled = column(walker, WORK, SCALED)
    for start in range(0, walker.size, BLOCK):
        _on_table(walker, start)
        seed = derived(walker.step_seed, start)
        for path in range(walker.outputs):
            factor = _take_in(walker, path)
            point = uniform(seed, path) * doubles(walker.mass)[path]
            if point < factor * doubles(walker.address[PARTIALS])[RELATIVE_SUM]:
                k = search(scaled, walker.count, walker.is_f64, point / factor)
                indices(chosen)[path] = start + k


@jitable
def _on_table(walker: Walker, start: int) -> None:
    """Turn to a block of ancestors, and work out their laws once for all states."""
    on_ancestors(walker, start)
    run(walker, ANCESTOR)


@jitable
def _tabulate(walker: Walker, state: int) -> float:
    """Fill SCALED for one of the states in the area NEW, and return the largest log weight."""
    for coordinate in range(walker.width):
        number = longs(walker.columns)[2 * coordinate]
        is_f64 = longs(walker.columns)[2 * coordinate + 1]
        doubles(walker.address[SCALARS])[coordinate] = read(
            column(walker, NEW, number), state, is_f64
        )
    run(walker, TABULATE)
    return doubles(walker.address[PARTIALS])[LARGEST]


@jitable
def _take_in(walker: Walker, state: int) -> float:
    """Add the block to a state's `mass`, and return the factor from SCALED to its scale."""
    best = doubles(walker.best)
    mass = doubles(walker.mass)
    top = _tabulate(walker, state)
    if walker.start == 0:
        best[state] = top
        mass[state] = 0.0
    factor = math.exp(-abs(top - best[state]))  # From the lower of the two tops to the higher.
    if top > best[state]:
        best[state] = top
        mass[state] *= factor
        factor = 1.0
    mass[state] += factor * doubles(walker.address[PARTIALS])[RELATIVE_SUM]
    return factor


def _weight_marginals(address: int, _: int) -> None:
    walker = as_walker(address)
    while claim(walker):
        for place in range(walker.steps, 1, -1):
            if walker.stop:
                return
            turn_to(walker, place)
            walker.address[NEW] = generation(walker, place)
            for start in range(0, walker.size, BLOCK):
                _on_table(walker, start)
                for state in range(walker.size):
                    _take_in(walker, state)
            for start in range(0, walker.size, BLOCK):
                _on_table(walker, start)
                _hand_back(walker, place)


@jitable
def _hand_back(walker: Walker, place: int) -> None:
    """Give a block of ancestors their shares of the weight of each particle at a place."""
    scaled = column(walker, WORK, SCALED)
    later = doubles(result(walker, place))
    earlier = doubles(result(walker, place - 1) + 8 * walker.start)
    for state in range(walker.size):
        mass = doubles(walker.mass)[state]
        if later[state] > 0 and mass > 0:
            factor = math.exp(_tabulate(walker, state) - doubles(walker.best)[state])
            share = later[state] * factor / mass
            for i in range(walker.count):
                earlier[i] += share * read(scaled, i, walker.is_f64)
