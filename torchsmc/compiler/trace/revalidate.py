"""What a structure is tried on when it is first met."""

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
    wider: Arguments,
    others: Arguments | None,
) -> None:
    """Refuse a graph that another step, more particles or other parameters would contradict.

    Args:
        function: What was traced.
        graph: What came of it.
        arguments: What it was traced on.
        last: The last step that it will serve.
        wider: The arguments with one more particle.
        others: The same with other parameters, if it has any.
    """
    validate_at_step(function, arguments, graph, last, fuse_fills=False)
    if _numbers(trace_graph(function, wider, fuse_fills=False)[0]) != _numbers(graph):
        raise Unsupported("the model's result depends on the number of particles")
    if others and not same_graph(graph, graph.retraced(trace_unchecked(function, others), False)):
        raise Unsupported("build uses the parameters in a way that a trace cannot follow")


def _numbers(graph: Graph) -> set[float]:
    """All the different numbers that a graph holds."""
    plain = {x for _, x in graph.extractor.fixed if type(x) is float}
    plain |= {x for node in graph.nodes for x in node.kwargs.values() if type(x) is float}
    held = (np.unique(np.nan_to_num(x.numpy(force=True))).tolist() for x in graph.constants)
    return plain.union(*held)
