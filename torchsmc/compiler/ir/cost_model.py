"""Estimates how many terms a graph would lower to, so that a large one is refused at once."""

import math
from functools import cache

from ..errors import BetterInPyTorch, Unsupported
from ..trace.graph import FILL, Constant, Graph, Node, Value

MAX_TERMS = 200_000
"""The limit for one step. Lowering and assembling this many terms takes a few seconds."""

MOVES = frozenset(
    {
        *("alias", "detach", "expand", "select", "slice", "squeeze", "unsqueeze", "permute"),
        *("transpose", "t", "diagonal", "unfold", "unbind", "split", "split_with_sizes"),
        *("unsafe_split", "cat", "stack", "flip", "roll", "repeat", "tril", "triu", "diag_embed"),
        *("select_scatter", "slice_scatter", "select_backward", "slice_backward"),
        *("diagonal_backward", "block_diag", "zero", "replication_pad1d", "reflection_pad1d"),
    }
)
"""The operations that only rearrange entries, or put zeros among them."""

VIEWS = frozenset({"view", "_unsafe_view", "_reshape_alias"})
PRODUCTS = frozenset({"matvec", "mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm"})

_NODE_OVERHEAD = 3  # Lowering a node takes as long as this many terms, whatever it makes.
_MAX_PRODUCTS = 2000  # For one particle in one operation. Beyond this, BLAS is faster.
_FEW_BOUNDS = 32
_NETWORK_LAYERS = ("convolution", "attention", "_norm", "rnn", "pool", "upsample", "grid_sampler")
_SORTS = ("sort", "topk", "median", "kthvalue")
_FREE = MOVES | VIEWS | {FILL, "clone", "copy", "fill", "constant_pad_nd"}
_CUBIC_COSTS = {
    **dict.fromkeys(("linalg_cholesky_ex", "_linalg_det", "_linalg_slogdet"), 2),
    **dict.fromkeys(("linalg_inv_ex", "cholesky_inverse"), 5),
    "linalg_matrix_exp": 70,
}
_SOLVERS = ("linalg_solve_triangular", "cholesky_solve", "_linalg_solve_ex")
_COSTS_PER_ENTRY = {
    **dict.fromkeys(("add", "sub", "rsub", "mul", "div", "neg", "abs", "pow", "where", "sum"), 1),
    **dict.fromkeys(("lt", "le", "gt", "ge", "eq", "ne", "maximum", "minimum", "amax", "mean"), 1),
    **dict.fromkeys(("exp", "log", "sqrt", "sin", "cos", "tanh", "randn", "randn_like"), 1),
    **dict.fromkeys(("_to_copy", "index", "gather", "index_select", "addcmul", "clamp"), 2),
    **dict.fromkeys(("asinh", "acosh", "hypot", "log2", "log10", "floor_divide", "mish"), 15),
    **dict.fromkeys(("special_ndtri", "erfinv", "special_log_ndtr", "digamma", "polygamma"), 70),
    **dict.fromkeys(("special_i0e", "special_i1e", "i0", "special_i1"), 180),
}
_DEFAULT_COST = 5  # Terms for each entry of any other operation.


def require_small(graph: Graph, lead: tuple[int, ...], allow_large_products: bool = False) -> None:
    """Raise if a graph is too large to lower, or would run faster through BLAS.

    Args:
        graph: The graph.
        lead: The traced number of particles, and the batch shape.
        allow_large_products: Accept larger matrix products. This suits a caller for which the rest
            of the step would be slow in PyTorch.

    Raises:
        BetterInPyTorch: If an operation is a large product, a factorisation or a network's layer.
        Unsupported: If the graph would take more than `MAX_TERMS` terms.
    """
    max_products = MAX_TERMS // 4 if allow_large_products else _MAX_PRODUCTS
    shapes = {number: shape for number, (shape, _) in enumerate(graph.inputs)}
    size = 0
    for node in graph.nodes:
        shapes.update(zip((x.number for x in node.results), node.shapes, strict=True))
        operands = [
            shapes[x.number] if isinstance(x, Value) else x.shape
            for x in node.args
            if isinstance(x, (Value, Constant))
        ]
        size += _NODE_OVERHEAD + _estimate_terms(node, operands, math.prod(lead), max_products)
    if size > MAX_TERMS:
        raise too_long_error(size)


def too_long_error(size: int) -> Unsupported:
    """Return the error for a step of `size` terms."""
    return Unsupported(
        f"the step is too long: about {size:,} operations for each particle, where the limit is "
        f"{MAX_TERMS:,}"
    )


def is_bisected(table: object) -> bool:
    """Return whether a search of this table reads it from memory, and needs no term an entry."""
    return isinstance(table, Constant) and len(table.shape) == 1 and table.shape[0] > _FEW_BOUNDS


@cache
def full_name(target: object) -> str:
    """Return the name of a node's operation, without its overload."""
    family = getattr(target, "overloadpacket", target)
    return str(getattr(family, "__name__", family))


def _estimate_terms(
    node: Node, operands: list[tuple[int, ...]], particles: int, max_products: int
) -> int:
    """Estimate the number of terms of a node whose tensor arguments have these shapes."""
    name = full_name(node.target).removesuffix("_")
    if name in _FREE or not node.shapes:
        return 0

    def entries(shape: tuple[int, ...]) -> int:
        """Count the entries of one particle, or all entries if the particles share them."""
        return math.prod(shape) // math.gcd(math.prod(shape), particles)

    results = entries(node.shapes[0])
    if name in PRODUCTS:
        inner = operands[-2][-1]
        if inner * math.prod(node.shapes[0]) > max_products * particles:
            raise BetterInPyTorch("the model multiplies large matrices")
        return 2 * inner * results
    if name in _CUBIC_COSTS or name in _SOLVERS:
        matrix = operands[1 if name == "cholesky_solve" else 0]
        if matrix[-1] ** 3 > 3 * _MAX_PRODUCTS:
            raise BetterInPyTorch("the model factorises large matrices")
        if name in _SOLVERS:
            return 2 * matrix[-1] * (entries(matrix) + results)
        return _CUBIC_COSTS[name] * matrix[-1] * entries(matrix)
    if name in ("bucketize", "searchsorted"):
        if node.kwargs.get("sorter") is not None:
            raise BetterInPyTorch("the model searches a table through a sorter")
        bounds = operands[-1 if name == "bucketize" else 0][-1]
        if is_bisected(node.args[1 if name == "bucketize" else 0]):
            return 10 * bounds.bit_length() * results
        if bounds > _MAX_PRODUCTS:
            raise BetterInPyTorch("the model searches a long table")
        return 4 * bounds * results
    if name == "multinomial" and operands[0][-1] > _MAX_PRODUCTS:
        raise BetterInPyTorch("the model draws from thousands of categories")
    if name in _SORTS:
        return 4 * entries(operands[0]) * max(operands[0][-1:], default=1)
    if name in ("_cdist_forward", "_euclidean_dist"):
        return 4 * operands[0][-1] * results
    if _is_network_layer(name):
        raise BetterInPyTorch(f"the model uses {name}")
    if name not in ("index", "gather", "index_select", "embedding") and operands:
        results = max(results, entries(operands[0]))  # A reduction has a term for each operand.
    return _COSTS_PER_ENTRY.get(name, _DEFAULT_COST) * results


@cache
def _is_network_layer(name: str) -> bool:
    supported = ("linalg_vector_norm", "native_layer_norm", "log_normal")
    return name not in supported and any(word in name for word in _NETWORK_LAYERS)
