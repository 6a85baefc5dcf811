"""Truncated backpropagation: a filter state is detached once a backward pass frees its graph."""

from dataclasses import replace
from threading import Event

from torch import Tensor

from ..results.state import FilterState
from ..tensors.func_transforms import backward_retains_graph
from ..tensors.pytree import iter_tensors, tree_map
from ..tensors.side_table import SideTable

_IS_FREED = SideTable(Event)


def watch_for_backward(state: FilterState, results: object) -> None:
    """Add hooks that record when a backward pass frees the graph of `state` or of `results`."""
    is_freed = _IS_FREED[state]

    def record(*_: object) -> None:
        if not backward_retains_graph():
            is_freed.set()

    for tensor in iter_tensors((results, state.particles, state.log_weights, state.log_likelihood)):
        if tensor.grad_fn is not None:
            tensor.grad_fn.register_prehook(record)


def detach_if_freed(state: FilterState | None) -> FilterState | None:
    """Return `state`, detached if a backward pass has freed its graph."""
    if not isinstance(state, FilterState) or not _IS_FREED[state].is_set():
        return state
    return replace(
        state,
        particles=tree_map(Tensor.detach, state.particles),
        log_weights=state.log_weights.detach(),
        log_likelihood=state.log_likelihood.detach(),
    )
