"""Maps each PyTorch operation to the rule that lowers it."""

from collections.abc import Callable

import torch
from torch import Tensor

from ....tensors.pytree import find_instances, map_instances
from ...errors import Unsupported
from ...trace.graph import FILL, Constant
from ..cost_model import MOVES, PRODUCTS, VIEWS
from ..operation import Operation
from ..scalarize import IdTensor
from . import indexing, linalg, tensor_ops
from .elementwise import FORMULAS, ON_BOOLEANS
from .random import DRAWS
from .reductions import REDUCTIONS, VECTOR_OPS

_INDEX_POSITIONS = {"index": 1, "embedding": 1, "index_put": 1, "gather": 2, "index_select": 2}
"""For each indexing operation, the position of the indices among its arguments."""


def results_of(op: Operation, constant_value: Callable[[Constant], Tensor] | None) -> list[Tensor]:
    """Lower an operation, and return the ids of each result.

    If `constant_value` is given, indexing by a constant is resolved with the value that it returns.
    """
    if "out" in op.kwargs:
        raise Unsupported("the model passes out= to an operation")
    if op.name in VIEWS:
        if op.dtype != op.args[0].dtype:
            raise Unsupported("the model views the bits of a tensor as another dtype")
        ids = op.args[0].ids
        return [ids.view(op.shape) if op.node.pinned else ids.reshape(op.shape)]
    if op.name in MOVES:  # `cat` and its like may join several dtypes.
        args = map_instances(lambda x: op.cast(x, op.dtype), op.args, IdTensor)
        return find_instances(op.target(*args, **op.kwargs))
    results = (
        _with_constant_indices(op, constant_value)
        if constant_value and op.name in _INDEX_POSITIONS
        else None
    )
    if results is None:
        if op.name not in RULES:
            raise Unsupported(f"the model uses {op.name}, which the compiler does not support")
        results = RULES[op.name](op)
    if op.in_place:
        return [op.args[0].ids.copy_(results[0].clone())]
    if op.node.pinned:  # It needs memory of its own, with the strides that its views expect.
        layouts = zip(results, op.node.shapes, op.node.strides or (), strict=True)
        return [x.new_empty_strided(shape, strides).copy_(x) for x, shape, strides in layouts]
    return results


def _with_constant_indices(
    op: Operation, constant_value: Callable[[Constant], Tensor]
) -> list[Tensor] | None:
    """Lower indexing by constants as a rearrangement of ids, or return None if it is not one."""
    args = list(op.args)
    position = _INDEX_POSITIONS[op.name]
    if not all(x.constant for x in find_instances(args[position], IdTensor)):
        return None
    args[position] = map_instances(lambda x: constant_value(x.constant), args[position], IdTensor)
    if op.name != "index_put":
        return [op.target(args[0].ids, *args[1:])]
    if any(args[3:]):  # It accumulates.
        return None
    return [torch.ops.aten.index_put(args[0].ids, args[1], op.cast(args[2], op.dtype))]


RULES: dict[str, Callable[[Operation], list[Tensor]]] = {
    **dict.fromkeys([*FORMULAS, *ON_BOOLEANS], tensor_ops.pointwise),
    **dict.fromkeys([*DRAWS, "rand_like", "randn_like", "randint_like"], tensor_ops.draw),
    **dict.fromkeys([*REDUCTIONS, *VECTOR_OPS], tensor_ops.along_dims),
    **dict.fromkeys(("bucketize", "searchsorted"), tensor_ops.search),
    **dict.fromkeys((FILL, "clone", "_to_copy", "copy", "fill"), tensor_ops.copy),
    "constant_pad_nd": tensor_ops.pad,
    "native_layer_norm": tensor_ops.layer_norm,
    **dict.fromkeys(PRODUCTS, linalg.product),
    **dict.fromkeys(linalg.MATRICES, linalg.factorise),
    **dict.fromkeys(("_linalg_det", "_linalg_slogdet"), linalg.determinant),
    **dict.fromkeys(("_cdist_forward", "_euclidean_dist"), linalg.distances),
    "_linalg_check_errors": linalg.check_errors,
    "linalg_cross": linalg.cross,
    **dict.fromkeys(("index", "gather", "index_select", "embedding"), indexing.select),
    **dict.fromkeys(("index_put", "_index_put_impl"), indexing.put),
    **dict.fromkeys(
        ("scatter", "scatter_add", "index_fill", "index_copy", "index_add"), indexing.scatter
    ),
}
"""For each operation's name, the function that returns the ids of its results."""
