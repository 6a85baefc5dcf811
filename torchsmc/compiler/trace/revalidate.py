"""The extra validation that a graph gets when its structure is first seen."""

import numpy as np
from torch import Tensor

from ...tensors.pytree import find_instances, replace_instances
from ..errors import Unsupported
from .graph import Graph
from .validate import (
    Arguments,
    Function,
    same_graph,
    same_values,
    trace_graph,
    trace_unchecked,
    validate_at_step,
)

_LARGE_TABLE = 2**14


def validate_new_graph(
    function: Function,
    graph: Graph,
    arguments: Arguments,
    last: int,
    more_particles: Arguments,
    other_parameters: Arguments | None,
) -> None:
    """Raise `Unsupported` if a graph changes with the step, the particle count or the parameters.

    Args:
        function: The function that was traced.
        graph: Its graph.
        arguments: The arguments that it was traced on.
        last: The last step that the graph will serve.
        more_particles: The arguments with one more particle.
        other_parameters: The arguments with other values of the parameters, if there are any.
    """
    validate_at_step(function, arguments, graph, last, fuse_fills=False)
    if not _have_same_numbers(graph, trace_graph(function, more_particles, fuse_fills=False)[0]):
        raise Unsupported("the model's result depends on the number of particles")
    if other_parameters is None:
        return
    try:
        other = trace_unchecked(function, other_parameters)
    except (IndexError, RuntimeError):  # The other integers are made up, and may be bad indices.
        pairs = zip(find_instances(other_parameters), find_instances(arguments), strict=True)
        tensors = [new if new.is_floating_point() else old for new, old in pairs]
        other = trace_unchecked(function, replace_instances(other_parameters, tensors))
    if not same_graph(graph, graph.retraced(other, False)):
        raise Unsupported("build uses the parameters in a way that a trace cannot follow")


def _have_same_numbers(first: Graph, second: Graph) -> bool:
    """Return whether the same set of numbers occurs in two graphs' operations and constants.

    A large table that both hold is left out, since sorting it would take long.
    """
    large = (x for x in first.constants if x.numel() > _LARGE_TABLE)
    shared = [x for x in large if _is_among(x, second.constants)]
    return np.array_equal(_numbers(first, shared), _numbers(second, shared))


def _numbers(graph: Graph, left_out: list[Tensor]) -> np.ndarray:
    """Return the distinct numbers in a graph's operations and constants, sorted."""
    plain = [x for _, x in graph.extractor.fixed if type(x) is float]
    plain += [x for node in graph.nodes for x in node.kwargs.values() if type(x) is float]
    held = (x.numpy(force=True).ravel() for x in graph.constants if not _is_among(x, left_out))
    return np.unique(np.nan_to_num(np.concatenate([plain, *held], dtype=np.float64)))


def _is_among(x: Tensor, others: list[Tensor]) -> bool:
    return any(x.shape == other.shape and same_values(x, other) for other in others)
