"""Which rule gives the shadows of each operation's results."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...errors import Unsupported
from ...nests import flatten, map_nest
from ...trace.graph import FILL, Constant
from ..cost_model import MOVES, PRODUCTS, VIEWS
from ..operation import Operation
from ..scalarize import Shadow
from . import indexing, linalg, tensor_ops
from .elementwise import FORMULAS, ON_TRUTHS
from .random import DRAWS
from .reductions import REDUCTIONS, SWEEPS

_INDICES = {"index": 1, "embedding": 1, "index_put": 1, "gather": 2, "index_select": 2}
"""The place of the indices among the arguments."""


def results_of(op: Operation, known: Callable[[Constant], Tensor] | None) -> list[Tensor]:
    """The serial numbers of each result. `known` gives the value of a constant index."""
    if "out" in op.kwargs:
        raise Unsupported("the model passes out= to an operation")
    if op.name in VIEWS:
        if op.dtype != op.args[0].dtype:
            raise Unsupported("the model views the bits of a tensor as another dtype")
        ids = op.args[0].ids
        return [ids.view(op.shape) if op.node.pinned else ids.reshape(op.shape)]
    if op.name in MOVES:  # `cat` and its like may join several dtypes.
        args = map_nest(lambda x: op.cast(x, op.dtype), op.args, Shadow)
        return flatten(op.target(*args, **op.kwargs))
    results = _with_known_indices(op, known) if known and op.name in _INDICES else None
    if results is None:
        if op.name not in RULES:
            raise Unsupported(f"the model uses {op.name}, which has no native form")
        results = RULES[op.name](op)
    if op.in_place:
        return [op.args[0].ids.copy_(results[0].clone())]
    if op.node.pinned:  # It must have memory of its own, in the layout that its views expect.
        laid = zip(results, op.node.shapes, op.node.strides or (), strict=True)
        return [x.new_empty_strided(shape, strides).copy_(x) for x, shape, strides in laid]
    return results


def _with_known_indices(op: Operation, known: Callable[[Constant], Tensor]) -> list[Tensor] | None:
    """An operation whose indices hold for the run only moves entries."""
    args = list(op.args)
    place = _INDICES[op.name]
    if not all(x.constant for x in flatten(args[place], Shadow)):
        return None
    args[place] = map_nest(lambda x: known(x.constant), args[place], Shadow)
    if op.name != "index_put":
        return [op.target(args[0].ids, *args[1:])]
    if any(args[3:]):
        return None
    return [torch.ops.aten.index_put(args[0].ids, args[1], op.cast(args[2], op.dtype))]


RULES: dict[str, Callable[[Operation], list[Tensor]]] = {
    **dict.fromkeys([*FORMULAS, *ON_TRUTHS], tensor_ops.pointwise),
    **dict.fromkeys([*DRAWS, "rand_like", "randn_like", "randint_like"], tensor_ops.draw),
    **dict.fromkeys([*REDUCTIONS, *SWEEPS], tensor_ops.along),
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
    **dict.fromkeys(("index", "gather", "index_select", "embedding"), indexing.pick),
    **dict.fromkeys(("index_put", "_index_put_impl"), indexing.put),
    **dict.fromkeys(
        ("scatter", "scatter_add", "index_fill", "index_copy", "index_add"), indexing.scatter
    ),
}
"""By the name of an operation, the function that gives the shadows of its results."""
