"""Rewrites a traced graph as the PyTorch function that Inductor compiles best."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ...compiler.trace.graph import FILL, Constant, Graph, Node, Value
from ...tensors.pytree import find_instances, map_instances
from ...tensors.shapes import reversed_dims
from .columns import RULES, MaybeSplit, Operation, Shape, SplitTensor, by_column, is_narrow
from .rng import DRAWS, FusedGenerator
from .torch_compat import ALIASES, ELEMENTWISE

aten = torch.ops.aten


def lower(graph: Graph, batch: Shape) -> Callable[..., list[Tensor]]:
    """Return the graph as a function of a random key, its used inputs and its constants.

    Inputs and outputs have their dimensions reversed. The particle dimension is then innermost in
    memory, so scans and sums over the particles read contiguous data.
    """

    producers = {value: node for node in graph.nodes for value in node.results}

    def function(key: Tensor, *tensors: Tensor) -> list[Tensor]:
        values: dict[int, MaybeSplit] = dict(
            zip(graph.used, map(reversed_dims, tensors), strict=False)
        )
        constants = tensors[len(graph.used) :]
        generator = FusedGenerator(key, len(batch))

        def look_up(reference: Value | Constant) -> MaybeSplit:
            if isinstance(reference, Value):
                return values[reference.number]
            return reference.resolve(constants)

        def snapshot(reference: Value | Constant) -> MaybeSplit:
            """Copy a tensor that is later written in place, since columns alias their source."""
            is_mutated = (
                isinstance(reference, Value)
                and reference in producers
                and producers[reference].pinned
            )
            held = look_up(reference)
            return held.clone() if is_mutated and isinstance(held, Tensor) else held

        for node in graph.nodes:
            if (exponent := _cancel_log_exp(node, producers)) is not None:
                values[node.results[0].number] = _match_trace(
                    look_up(exponent), node.dtypes[0], node
                )
                continue
            fetch = look_up if node.pinned else snapshot
            args, kwargs = map_instances(fetch, (node.args, node.kwargs), Value | Constant)
            results = find_instances(
                _evaluate(node, args, kwargs, generator, batch), Tensor | SplitTensor
            )
            for value, result, dtype in zip(node.results, results, node.dtypes, strict=True):
                values[value.number] = _match_trace(result, dtype, node)
        return [reversed_dims(_whole(look_up(output))).contiguous() for output in graph.outputs]

    return function


def _cancel_log_exp(node: Node, producers: dict[Value, Node]) -> Value | Constant | None:
    """Return x if `node` computes log(exp(x)), or else None.

    A density computes this when its scale or rate has a log link.
    """
    if node.target is not aten.log.default or node.pinned:
        return None
    producer = producers.get(node.args[0])
    while producer is not None and producer.target is aten.expand.default and not producer.detached:
        producer = producers.get(producer.args[0])
    if (
        producer is None
        or producer.target is not aten.exp.default
        or producer.shapes != node.shapes
    ):
        return None
    source = producers.get(producer.args[0])
    is_mutated = producer.pinned or (source is not None and source.pinned)
    return None if is_mutated or producer.detached != node.detached else producer.args[0]


def _evaluate(
    node: Node,
    args: Sequence[Any],
    kwargs: Mapping[str, object],
    generator: FusedGenerator,
    batch: Shape,
) -> MaybeSplit | Sequence[Tensor]:
    """Evaluate one node: with the fused generator, column by column, or as it was traced."""
    target = ALIASES.get(node.target, node.target)
    shape = node.shapes[0]
    dtype = node.dtypes[0]
    family = getattr(target, "overloadpacket", None)
    split = not node.pinned and is_narrow(shape, batch)
    if target is FILL:
        return (torch.zeros(shape, dtype=dtype, device=generator.key.device) + args[0]).to(dtype)
    if family is not None and family in DRAWS and dtype in (torch.float32, torch.float64):
        if split:
            return by_column(
                lambda *a: DRAWS[family](generator, shape[:-1], dtype, *a), shape[-1], *args
            )
        drawn = DRAWS[family](generator, shape, dtype, *_whole(args))
        return args[0].copy_(drawn) if family.__name__.endswith("_") else drawn

    operation = _FASTER.get(target, target)
    if family is not None and any(isinstance(arg, Constant) for arg in node.args):
        operation = _FASTER.get(target, family)  # A number may have become a tensor.
    if split and (target in ELEMENTWISE or torch.Tag.pointwise in getattr(target, "tags", ())):
        return by_column(cast(Operation, operation), shape[-1], *args, **kwargs)
    applies = split or isinstance(args[0] if args else None, SplitTensor)
    if applies and not node.pinned and target in RULES and not kwargs:
        result = RULES[target](target, shape, *args)
        if result is not None:
            return result
    if target is aten.view.default and not node.pinned:
        operation = torch.reshape  # The layout may differ from the traced one.
    return operation(*_whole(args), **_whole(kwargs))


def _match_trace(result: MaybeSplit, dtype: torch.dtype, node: Node) -> MaybeSplit:
    """Give a result the dtype, memory layout and detachment that it had in the trace.

    Columns have fewer dimensions than their tensor, which can change how dtypes promote.
    """
    if isinstance(result, SplitTensor):
        return SplitTensor(_as_traced(part, dtype, node) for part in result.parts)
    return _as_traced(result, dtype, node)


def _as_traced(result: Tensor, dtype: torch.dtype, node: Node) -> Tensor:
    result = result if result.dtype == dtype else result.to(dtype)
    if node.pinned and node.fresh:  # Views that were valid in the trace must stay valid.
        result = result.contiguous()
    return result.detach() if node.detached and result.requires_grad else result


def _whole(tree: object) -> Any:
    """Replace each `SplitTensor` in a pytree by its whole tensor."""
    return map_instances(SplitTensor.whole, tree, SplitTensor)


def _innermost(tensor: Tensor, dim: int) -> Tensor:
    return tensor.movedim(dim, -1).contiguous()


def _cumsum(tensor: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    if not tensor.dim():
        return tensor
    tensor = tensor.to(dtype or tensor.dtype)  # Here the cast fuses.
    return _innermost(tensor, dim).cumsum(-1, dtype=dtype).movedim(-1, dim)


def _scatter_add(tensor: Tensor, dim: int, index: Tensor, source: Tensor) -> Tensor:
    inner = _innermost(tensor, dim), _innermost(index, dim), source.movedim(dim, -1)
    return inner[0].scatter_add(-1, *inner[1:]).movedim(-1, dim)


def _cholesky(matrix: Tensor, **kwargs: bool) -> tuple[Tensor, Tensor]:
    """Factorise `matrix`, and give NaN on failure, since a compiled step cannot raise."""
    factor, failed = torch.linalg.cholesky_ex(matrix, **kwargs)
    return torch.where(failed[..., None, None] == 0, factor, torch.nan), failed


_FASTER: dict[object, Callable[..., Tensor | Sequence[Tensor]]] = {
    aten.clamp.default: torch.clamp,  # Its bounds may be numbers or tensors.
    aten.cumsum.default: _cumsum,
    aten.scatter_add.default: _scatter_add,
    aten.linalg_cholesky_ex.default: _cholesky,
}
