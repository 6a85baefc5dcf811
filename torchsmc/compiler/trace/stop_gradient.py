"""Inserts explicit stop-gradient nodes into a graph, wherever autograd would pass no gradient.

`detach` returns a view, so it cannot simply become a node with new values: a write to either tensor
must reach the other. Instead its result is marked, and each node that computes with a marked value
takes it through a stop-gradient.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ...tensors.pytree import find_instances, map_instances
from ..errors import Unsupported
from ..torch_compat import is_mutable
from .constants import Constant
from .graph import DIRICHLET, Graph, Node, Value

aten = torch.ops.aten

_REPARAMETERISED = (aten._standard_gamma.default, DIRICHLET)


def stop_gradient(x: Tensor) -> Tensor:
    """Return `x` detached. This is the target of a stop-gradient node."""
    return x.detach()


def insert_stop_gradients(graph: Graph) -> Graph:
    """Return an equivalent graph in which only `stop_gradient` nodes stop a gradient."""
    types = dict(zip(map(Value, range(len(graph.inputs))), graph.inputs, strict=True))
    for node in graph.nodes:
        types.update(zip(node.results, zip(node.shapes, node.dtypes, strict=True), strict=True))
    nodes: list[Node] = []
    marked: set[Value | Constant] = set()

    def stopped(x: Value | Constant) -> Value | Constant:
        """Return `x` behind a new stop-gradient node, or `x` itself if it has no gradient."""
        if isinstance(x, Constant) and not graph.constants[x.slot].requires_grad:
            return x
        shape, dtype = (
            types[x] if isinstance(x, Value) else (x.shape, graph.constants[x.slot].dtype)
        )
        if not dtype.is_floating_point:
            return x
        result = Value(len(types))
        types[result] = shape, dtype
        nodes.append(
            Node(
                target=stop_gradient,
                args=(x,),
                kwargs={},
                results=[result],
                shapes=[shape],
                dtypes=[dtype],
                detached=False,
                pinned=False,
                fresh=True,
                strides=None,
                method=None,
            )
        )
        return result

    def if_marked(x: Value | Constant) -> Value | Constant:
        return stopped(x) if x in marked else x

    for node in graph.nodes:
        is_random = torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())
        stops = node.detached or (is_random and node.target not in _REPARAMETERISED)
        aliased = 0 if node.fresh else 1  # A view or an in-place write aliases its first argument.
        is_view = aliased and not is_mutable(node.target)
        if is_view and node.detached:
            marked.update(node.results)
        if aliased and node.args[0] in marked:
            written = find_instances((node.args[1:], node.kwargs), Value | Constant)
            if not (is_view or stops) and any(stopped(x) != x for x in set(written) - marked):
                raise Unsupported("the model writes in place to a tensor that it has detached")
            marked.update(node.results)
        if node.target is aten.native_layer_norm.default:  # Its statistics have no gradient.
            marked.update(node.results[1:])
        take = stopped if stops else if_marked
        rest, kwargs = map_instances(take, (node.args[aliased:], node.kwargs), Value | Constant)
        nodes.append(node._replace(args=(*node.args[:aliased], *rest), kwargs=kwargs))
    outputs = [if_marked(x) for x in graph.outputs]
    return replace(graph, nodes=nodes, outputs=outputs)
