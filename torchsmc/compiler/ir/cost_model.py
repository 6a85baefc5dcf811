"""How many terms a graph would take, which is known before any of them is made."""

import math
from functools import cache

from ..errors import NeedsInductor, Unsupported
from ..trace.graph import FILL, Constant, Graph, Node, Value

MOST_TERMS = 200_000
"""Lowering and assembling that many takes a few seconds."""

MOVES = frozenset(
    {
        *("alias", "detach", "expand", "select", "slice", "squeeze", "unsqueeze", "permute"),
        *("transpose", "t", "diagonal", "unfold", "unbind", "split", "split_with_sizes"),
        *("unsafe_split", "cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"),
        *("select_scatter", "slice_scatter", "select_backward", "slice_backward"),
        *("diagonal_backward", "block_diag", "zero", "replication_pad1d", "reflection_pad1d"),
    }
)
"""These only move entries about, or put zeros among them."""

VIEWS = frozenset({"view", "_unsafe_view", "_reshape_alias"})
PRODUCTS = frozenset({"matvec", "mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"})

_A_NODE = 3  # A node costs as much as this many terms, whatever it makes.
_MOST_PRODUCTS = 2000  # For a particle in one operation. Beyond it, BLAS is the quicker.
_OF_NETWORKS = ("convolution", "attention", "_norm", "rnn", "pool", "upsample", "grid_sampler")
_SORTS = ("sort", "topk", "median", "kthvalue")
_FREE = MOVES | VIEWS | {FILL, "clone", "copy", "fill", "constant_pad_nd"}
_BY_SIDE_CUBED = {
    **dict.fromkeys(("linalg_cholesky_ex", "_linalg_det", "_linalg_slogdet"), 2),
    **dict.fromkeys(("linalg_inv_ex", "cholesky_inverse"), 5),
    "linalg_matrix_exp": 70,
}
_SOLVERS = ("linalg_solve_triangular", "cholesky_solve", "_linalg_solve_ex")
_BY_ENTRY = {
    **dict.fromkeys(("add", "sub", "rsub", "mul", "div", "neg", "abs", "pow", "where", "sum"), 1),
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "maximum", "minimum", "amax", "mean"), 1),
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "randn", "randn_like"), 1),
    **dict.fromkeys(("_to_copy", "index", "gather", "index_select", "addcmul", "clamp"), 2),
    **dict.fromkeys(("asinh", "acosh", "hypot", "log2", "log10", "floor_divide", "mish"), 15),
    **dict.fromkeys(("special_ndtri", "erfinv", "special_log_ndtr", "digamma", "polygamma"), 70),
    **dict.fromkeys(("special_i0e", "special_i1e", "i0", "special_i1"), 180),
}
_USUAL = 5  # Terms for each entry of any other operation.


def require_small(graph: Graph, lead: tuple[int, ...], allow_large_products: bool = False) -> None:
    """Refuse a graph that would take too long to lower, or that suits BLAS better.

    A caller `allow_large_products` with large products if the rest of its step is slow in PyTorch.
    """
    most_products = MOST_TERMS // 4 if allow_large_products else _MOST_PRODUCTS
    shapes = {number: shape for number, (shape, _) in enumerate(graph.inputs)}
    size = 0
    for node in graph.nodes:
        shapes.update(zip((x.number for x in node.results), node.shapes, strict=True))
        operands = [
            shapes[x.number] if isinstance(x, Value) else x.shape
            for x in node.args
            if isinstance(x, (Value, Constant))
        ]
        size += _A_NODE + _terms(node, operands, math.prod(lead), most_products)
    if size > MOST_TERMS:
        raise too_long(size)


def too_long(size: int) -> Unsupported:
    """The refusal of a step of that many terms."""
    return Unsupported(
        f"the step is too long: about {size:,} operations for each particle, where the limit is "
        f"{MOST_TERMS:,}"
    )


@cache
def full_name(target: object) -> str:
    """The name of a node's operation, whatever its overload."""
    family = getattr(target, "overloadpacket", target)
    return str(getattr(family, "__name__", family))


def _terms(node: Node, operands: list[tuple[int, ...]], particles: int, most_products: int) -> int:
    """Roughly, for a node whose tensor arguments have these shapes."""
    name = full_name(node.target).removesuffix("_")
    if name in _FREE or not node.shapes:
        return 0

    def entries(shape: tuple[int, ...]) -> int:
        """Those of one particle, or all if the particles share them."""
        return math.prod(shape) // math.gcd(math.prod(shape), particles)

    results = entries(node.shapes[0])
    if name in PRODUCTS:
        inner = operands[-2][-1]
        if inner * math.prod(node.shapes[0]) > most_products * particles:
            raise NeedsInductor("the model multiplies large matrices")
        return 2 * inner * results
    if name in _BY_SIDE_CUBED or name in _SOLVERS:
        matrix = operands[name == "cholesky_solve"]
        if matrix[-1] ** 3 > 3 * _MOST_PRODUCTS:
            raise NeedsInductor("the model factorises large matrices")
        if name in _SOLVERS:
            return 2 * matrix[-1] * (entries(matrix) + results)
        return _BY_SIDE_CUBED[name] * matrix[-1] * entries(matrix)
    if name in ("bucketize", "searchsorted"):
        bounds = operands[-1 if name == "bucketize" else 0][-1]
        if bounds > _MOST_PRODUCTS or node.kwargs.get("sorter") is not None:
            raise NeedsInductor("the model searches a long table")
        return 4 * bounds * results
    if name in _SORTS:
        return 4 * entries(operands[0]) * max(operands[0][-1:], default=1)
    if name in ("_cdist_forward", "_euclidean_dist"):
        return 4 * operands[0][-1] * results
    if _is_of_a_network(name):
        raise NeedsInductor(f"the model uses {name}")
    if name not in ("index", "gather", "index_select", "embedding") and operands:
        results = max(results, entries(operands[0]))  # A reduction has a term for each operand.
    return _BY_ENTRY.get(name, _USUAL) * results


@cache
def _is_of_a_network(name: str) -> bool:
    native = ("linalg_vector_norm", "native_layer_norm", "log_normal")
    return name not in native and any(word in name for word in _OF_NETWORKS)
