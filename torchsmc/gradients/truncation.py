"""Truncated backpropagation: the graph of a state lasts until a backward pass has used it up."""

import weakref
from dataclasses import replace

from torch import Tensor

from ..results.state import FilterState
from ..tensors.func_transforms import backward_retains_graph
from ..tensors.pytree import iter_tensors, tree_map

_SPENT: weakref.WeakSet[FilterState] = weakref.WeakSet()


def watch_for_backward(state: FilterState, results: object) -> None:
    """Note when a backward pass frees the graph behind a state, or behind its run's results."""
    reference = weakref.ref(state)

    def note(*_: object) -> None:
        if not backward_retains_graph() and (spent := reference()) is not None:
            _SPENT.add(spent)

    for tensor in iter_tensors((results, state.particles, state.log_weights, state.log_likelihood)):
        if tensor.grad_fn is not None:
            tensor.grad_fn.register_prehook(note)


def cut_if_spent(state: FilterState | None) -> FilterState | None:
    """The state without its graph, if that has been freed."""
    if not isinstance(state, FilterState) or state not in _SPENT:
        return state
    return replace(
        state,
        particles=tree_map(Tensor.detach, state.particles),
        log_weights=state.log_weights.detach(),
        log_likelihood=state.log_likelihood.detach(),
    )
