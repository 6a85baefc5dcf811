"""Replays a graph in the form that compiles best."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ...compiler.nests import flatten, map_nest, reversed_dims
from ...compiler.trace.graph import FILL, Constant, Graph, Node, Value
from .columns import RULES, Columns, Held, Operation, Shape, by_column, is_narrow
from .rng import DRAWS, Noise
from .torch_compat import ALIASES, ELEMENTWISE

aten = torch.ops.aten


def lower(graph: Graph, batch: Shape) -> Callable[..., list[Tensor]]:
    """The graph as a function of a random key, its used inputs and its constants.

    Inputs and outputs have their dimensions reversed. Particles are then innermost in memory, and
    the scans and sums over them run along it.
    """

    makers = {value: node for node in graph.nodes for value in node.results}

    def function(key: Tensor, *tensors: Tensor) -> list[Tensor]:
        values: dict[int, Held] = dict(zip(graph.used, map(reversed_dims, tensors), strict=False))
        constants = tensors[len(graph.used) :]
        noise = Noise(key, len(batch))

        def look_up(reference: Value | Constant) -> Held:
            if isinstance(reference, Value):
                return values[reference.number]
            return reference.resolve(constants)

        def snapshot(reference: Value | Constant) -> Held:
            """Columns keep their sources, which a later write must not change."""
            changes = (
                isinstance(reference, Value) and reference in makers and makers[reference].pinned
            )
            held = look_up(reference)
            return held.clone() if changes and isinstance(held, Tensor) else held

        for node in graph.nodes:
            if (exponent := _exponent(node, makers)) is not None:
                values[node.results[0].number] = _finished(look_up(exponent), node.dtypes[0], node)
                continue
            fetch = look_up if node.pinned else snapshot
            args, kwargs = map_nest(fetch, (node.args, node.kwargs), Value | Constant)
            results = flatten(_run(node, args, kwargs, noise, batch), Tensor | Columns)
            for value, result, dtype in zip(node.results, results, node.dtypes, strict=True):
                values[value.number] = _finished(result, dtype, node)
        return [reversed_dims(_whole(look_up(output))).contiguous() for output in graph.outputs]

    return function


def _exponent(node: Node, makers: dict[Value, Node]) -> Value | Constant | None:
    """The x of log(exp(x)), which is what the density makes of a scale or rate with a log link."""
    if node.target is not aten.log.default or node.pinned:
        return None
    maker = makers.get(node.args[0])
    while maker is not None and maker.target is aten.expand.default and not maker.detached:
        maker = makers.get(maker.args[0])
    if maker is None or maker.target is not aten.exp.default or maker.shapes != node.shapes:
        return None
    source = makers.get(maker.args[0])
    changes = maker.pinned or (source is not None and source.pinned)
    return None if changes or maker.detached != node.detached else maker.args[0]


def _run(
    node: Node, args: Sequence[Any], kwargs: Mapping[str, object], noise: Noise, batch: Shape
) -> Held | Sequence[Tensor]:
    target = ALIASES.get(node.target, node.target)
    shape = node.shapes[0]
    dtype = node.dtypes[0]
    family = getattr(target, "overloadpacket", None)
    split = not node.pinned and is_narrow(shape, batch)
    if target is FILL:
        return (torch.zeros(shape, dtype=dtype, device=noise.key.device) + args[0]).to(dtype)
    if family is not None and family in DRAWS and dtype in (torch.float32, torch.float64):
        if split:
            return by_column(
                lambda *a: DRAWS[family](noise, shape[:-1], dtype, *a), shape[-1], *args
            )
        drawn = DRAWS[family](noise, shape, dtype, *_whole(args))
        return args[0].copy_(drawn) if family.__name__.endswith("_") else drawn

    operation = _FASTER.get(target, target)
    if family is not None and any(isinstance(arg, Constant) for arg in node.args):
        operation = _FASTER.get(target, family)  # A number may have become a tensor.
    if split and (target in ELEMENTWISE or torch.Tag.pointwise in getattr(target, "tags", ())):
        return by_column(cast(Operation, operation), shape[-1], *args, **kwargs)
    applies = split or isinstance(args[0] if args else None, Columns)
    if applies and not node.pinned and target in RULES and not kwargs:
        result = RULES[target](target, shape, *args)
        if result is not None:
            return result
    if target is aten.view.default and not node.pinned:
        operation = torch.reshape  # The layout may differ from the traced one.
    return operation(*_whole(args), **_whole(kwargs))


def _finished(result: Held, dtype: torch.dtype, node: Node) -> Held:
    """Columns have fewer dimensions than their tensor, which can change how dtypes promote."""
    if isinstance(result, Columns):
        return Columns(_as_traced(part, dtype, node) for part in result.parts)
    return _as_traced(result, dtype, node)


def _as_traced(result: Tensor, dtype: torch.dtype, node: Node) -> Tensor:
    result = result if result.dtype == dtype else result.to(dtype)
    if node.pinned and node.fresh:  # Its views must be possible, as they were in the trace.
        result = result.contiguous()
    return result.detach() if node.detached and result.requires_grad else result


def _whole(nest: object) -> Any:
    return map_nest(Columns.whole, nest, Columns)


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
    """A compiled step cannot raise for a matrix with no factor, so it gives NaN."""
    factor, failed = torch.linalg.cholesky_ex(matrix, **kwargs)
    return torch.where(failed[..., None, None] == 0, factor, torch.nan), failed


_FASTER: dict[object, Callable[..., Tensor | Sequence[Tensor]]] = {
    aten.cumsum.default: _cumsum,
    aten.scatter_add.default: _scatter_add,
    aten.linalg_cholesky_ex.default: _cholesky,
}
