"""Backward sampling of paths, and backward reweighting of particles, in the CPU kernel.

The results have the same distribution as `smoothing.paths` and `smoothing.marginals`.
"""

import math

from ....compiler.ir.segments import NEW, OLD, PARTIALS, SCALARS, WORK
from ....compiler.ir.step_layout import ANCESTORS, LARGEST, RELATIVE_SUM
from ..vm.frame import TILE_SIZE
from ..vm.jit_cache import NativeFunction, build, jitable
from .independent_resampling import search_weights
from .launch_args import PER_ANCESTOR, doubles, indices, longs, read, singles
from .rng import derive_seed, uniform
from .smoother_state import (
    BACKWARD,
    BACKWARD_WEIGHTS,
    METROPOLIS,
    SCALED,
    SmootherContext,
    accumulate_weights,
    as_smoother,
    claim_element,
    column,
    generation,
    is_idle,
    move_chains,
    recorded_ancestors,
    result,
    run_routine,
    select_ancestor_tile,
    select_state_tile,
    select_step,
    start_chains,
)


def paths_entry() -> NativeFunction:
    """Return the C function that draws paths, given the address of a `SmootherContext`.

    The results are generations with one particle for each path. Their column ANCESTORS holds that
    particle's index in the history. The caller fills this column for the last slot.
    """
    return build(_draw_paths)


def marginals_entry() -> NativeFunction:
    """Return the C function that computes smoothing weights, given a `SmootherContext`'s address.

    The results are a float64 weight for each particle. The caller fills them for the last slot, and
    sets the others to zero.
    """
    return build(_weight_marginals)


def _draw_paths(address: int, _: int) -> None:
    smoother = as_smoother(address)
    while claim_element(smoother):
        _copy_to_paths(smoother, smoother.steps)
        for slot in range(smoother.steps, 1, -1):
            if smoother.stop:
                return
            _step_back(smoother, slot)
            _copy_to_paths(smoother, slot - 1)


@jitable
def _path_indices(smoother: SmootherContext, slot: int) -> int:
    """Return the address of the index of each path's particle in a slot."""
    return result(smoother, slot) + ANCESTORS * smoother.stride[NEW]


@jitable
def _copy_to_paths(smoother: SmootherContext, slot: int) -> None:
    """Copy the chosen particles of a slot into the paths."""
    chosen = indices(_path_indices(smoother, slot))
    for coordinate in range(smoother.width):
        number = longs(smoother.columns)[2 * coordinate]
        source = generation(smoother, slot) + number * smoother.stride[OLD]
        target = result(smoother, slot) + number * smoother.stride[NEW]
        if longs(smoother.columns)[2 * coordinate + 1]:
            for path in range(smoother.outputs):
                doubles(target)[path] = doubles(source)[chosen[path]]
        else:
            for path in range(smoother.outputs):
                singles(target)[path] = singles(source)[chosen[path]]


@jitable
def _step_back(smoother: SmootherContext, slot: int) -> None:
    """Choose each path's particle in the slot before. Every method starts from the genealogy."""
    select_step(smoother, slot)
    smoother.address[NEW] = result(smoother, slot)
    chosen = _path_indices(smoother, slot - 1)
    following = indices(_path_indices(smoother, slot))
    recorded = indices(recorded_ancestors(smoother, slot))
    for path in range(smoother.outputs):
        indices(chosen)[path] = recorded[following[path]]
    if is_idle(smoother, slot):
        return
    if smoother.method == METROPOLIS:
        accumulate_weights(smoother)
        for start in range(0, smoother.outputs, TILE_SIZE):
            select_state_tile(smoother, start, smoother.outputs)
            start_chains(smoother, chosen + 4 * start)
            for move in range(smoother.moves):
                move_chains(smoother, chosen + 4 * start, move)
    elif smoother.method == BACKWARD:
        _draw_backward(smoother, chosen)


@jitable
def _draw_backward(smoother: SmootherContext, chosen: int) -> None:
    """Draw each path's ancestor from the backward weights, a tile of ancestors at a time.

    The choice moves into a tile with probability equal to the tile's share of the weight so far.
    """
    scaled = column(smoother, WORK, SCALED)
    for start in range(0, smoother.size, TILE_SIZE):
        _prepare_ancestor_tile(smoother, start)
        seed = derive_seed(smoother.step_seed, start)
        for path in range(smoother.outputs):
            factor = _add_tile_to_sum(smoother, path)
            point = uniform(seed, path) * doubles(smoother.weight_sums)[path]
            if point < factor * doubles(smoother.address[PARTIALS])[RELATIVE_SUM]:
                k = search_weights(scaled, smoother.count, smoother.is_f64, point / factor)
                indices(chosen)[path] = start + k


@jitable
def _prepare_ancestor_tile(smoother: SmootherContext, start: int) -> None:
    """Select a tile of ancestors, and compute their transition distributions for all states."""
    select_ancestor_tile(smoother, start)
    run_routine(smoother, PER_ANCESTOR)


@jitable
def _backward_weights(smoother: SmootherContext, state: int) -> float:
    """Fill SCALED for one of the states in the segment NEW, and return the largest log weight."""
    for coordinate in range(smoother.width):
        number = longs(smoother.columns)[2 * coordinate]
        is_f64 = longs(smoother.columns)[2 * coordinate + 1]
        value = read(column(smoother, NEW, number), state, is_f64)
        doubles(smoother.address[SCALARS])[coordinate] = value
    run_routine(smoother, BACKWARD_WEIGHTS)
    return doubles(smoother.address[PARTIALS])[LARGEST]


@jitable
def _add_tile_to_sum(smoother: SmootherContext, state: int) -> float:
    """Add a tile's backward weights to a state's sum. Return the scale of SCALED in that sum."""
    maxima = doubles(smoother.largest)
    sums = doubles(smoother.weight_sums)
    largest = _backward_weights(smoother, state)
    if smoother.start == 0:
        maxima[state] = largest
        sums[state] = 0.0
    factor = math.exp(-abs(largest - maxima[state]))  # From the lower maximum to the higher.
    if largest > maxima[state]:
        maxima[state] = largest
        sums[state] *= factor
        factor = 1.0
    sums[state] += factor * doubles(smoother.address[PARTIALS])[RELATIVE_SUM]
    return factor


def _weight_marginals(address: int, _: int) -> None:
    smoother = as_smoother(address)
    while claim_element(smoother):
        for slot in range(smoother.steps, 1, -1):
            if smoother.stop:
                return
            if is_idle(smoother, slot):
                for i in range(smoother.size):
                    doubles(result(smoother, slot - 1))[i] = doubles(result(smoother, slot))[i]
                continue
            select_step(smoother, slot)
            smoother.address[NEW] = generation(smoother, slot)
            for start in range(0, smoother.size, TILE_SIZE):
                _prepare_ancestor_tile(smoother, start)
                for state in range(smoother.size):
                    _add_tile_to_sum(smoother, state)
            for start in range(0, smoother.size, TILE_SIZE):
                _prepare_ancestor_tile(smoother, start)
                _add_smoothed_weights(smoother, slot)


@jitable
def _add_smoothed_weights(smoother: SmootherContext, slot: int) -> None:
    """Give a tile of ancestors their shares of the smoothed weight of each particle in a slot."""
    scaled = column(smoother, WORK, SCALED)
    later = doubles(result(smoother, slot))
    earlier = doubles(result(smoother, slot - 1) + 8 * smoother.start)
    for state in range(smoother.size):
        weight_sum = doubles(smoother.weight_sums)[state]
        if later[state] > 0 and weight_sum > 0:
            factor = math.exp(_backward_weights(smoother, state) - doubles(smoother.largest)[state])
            share = later[state] * factor / weight_sum
            for i in range(smoother.count):
                earlier[i] += share * read(scaled, i, smoother.is_f64)
