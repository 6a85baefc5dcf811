"""The extra validation that a graph gets when its structure is first seen."""

import numpy as np

from ..errors import Unsupported
from .graph import Graph
from .validate import (
    Arguments,
    Function,
    same_graph,
    trace_graph,
    trace_unchecked,
    validate_at_step,
)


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
    if _numbers(trace_graph(function, more_particles, fuse_fills=False)[0]) != _numbers(graph):
        raise Unsupported("the model's result depends on the number of particles")
    if other_parameters and not same_graph(
        graph, graph.retraced(trace_unchecked(function, other_parameters), False)
    ):
        raise Unsupported("build uses the parameters in a way that a trace cannot follow")


def _numbers(graph: Graph) -> set[float]:
    """Return the set of numbers in a graph's operations and constants."""
    plain = {x for _, x in graph.extractor.fixed if type(x) is float}
    plain |= {x for node in graph.nodes for x in node.kwargs.values() if type(x) is float}
    held = (np.unique(np.nan_to_num(x.numpy(force=True))).tolist() for x in graph.constants)
    return plain.union(*held)
