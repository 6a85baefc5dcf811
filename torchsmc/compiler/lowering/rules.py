"""What each family of operations does to shadows."""

import math
from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph import Node
from ..machine.terms import Term
from ..nests import flatten, refill
from ..refusals import Heavy, Unsupported
from . import matrices
from .events import REDUCTIONS, SWEEPS, total
from .formulas import DRAWS, FORMULAS, ON_TRUTHS
from .shadows import Follower, Shadow, is_wide

_MOST_PRODUCTS = 2000  # For a particle in one operation. Beyond it, BLAS is the quicker.


class Operation:
    """A node, with shadows for its tensors.

    Attributes:
        name: That of the operation, without the underscore of one that works in place.
        named: All the arguments that were given, by their names in the operation's schema.
    """

    def __init__(self, follower: Follower, node: Node, args: Any, kwargs: Any) -> None:
        self.follower, self.node, self.args, self.kwargs = follower, node, args, kwargs
        family: Any = getattr(node.target, "overloadpacket", node.target)
        whole_name = getattr(family, "__name__", family)
        self.name, self.in_place = whole_name.removesuffix("_"), whole_name.endswith("_")
        self.shape, self.dtype = node.shapes[0], node.dtypes[0]

    @property
    def named(self) -> dict[str, Any]:
        formal = (argument.name for argument in self.node.target._schema.arguments)
        return dict(zip(formal, self.args, strict=False)) | self.kwargs

    def options(self, function: Callable[..., Any]) -> dict[str, Any]:
        """The plain arguments that `function` has a name for."""
        wanted = list(signature(function).parameters)[1:] if hasattr(function, "__code__") else ()
        return {k: v for k, v in self.named.items() if k in wanted and not isinstance(v, Shadow)}

    def each(self, operands: list[Any], make: Callable[..., Any], random: bool = False) -> Tensor:
        """The first result, each entry of which is `make` of those of the operands."""
        ids = [(x.ids if isinstance(x, Shadow) else x)[..., None] for x in operands]
        return self.follower.rows(ids, self.shape, 1, lambda *x: [make(*x)], random)[..., 0]

    def finished(self, value: Any, which: int = 0) -> Any:
        """A term or a number, in the width of one of the results."""
        dtype = self.node.dtypes[which]
        if dtype == torch.bool and isinstance(value, Term):
            return value
        return self.follower.sheet.number(value, is_wide(dtype))


def cast(op: Operation, source: Shadow, dtype: torch.dtype) -> Tensor:
    """The entries of `source` in another dtype."""
    if source.dtype in (dtype, torch.bool):
        return source.ids

    def make(x: Term) -> list[Term]:
        if dtype == torch.bool:
            return [x.ne(0)]
        x = x.to(is_wide(source.dtype))
        return [(x if dtype.is_floating_point else x.trunc()).to(is_wide(dtype))]

    return op.follower.rows([source.ids[..., None]], source.ids.shape, 1, make)[..., 0]


def pointwise(op: Operation) -> Any:
    """One of `FORMULAS`."""
    shadows, dtype, sheet = flatten((op.args, op.kwargs), Shadow), op.dtype, op.follower.sheet
    formula = (dtype == torch.bool and ON_TRUTHS.get(op.name)) or FORMULAS.get(op.name)
    if formula is None:
        raise Unsupported(f"the model uses {op.name} on integers")
    if dtype == torch.bool:
        examples = [torch.empty([1] * bool(x.ids.dim()), dtype=x.dtype) for x in shadows]
        dtype = torch.result_type(examples[0], examples[-1])

    def make(*terms: Term) -> Any:
        wide = max(terms, key=lambda x: x.level).wide if dtype == torch.bool else is_wide(dtype)
        args, kwargs = refill((op.args, op.kwargs), [x.to(wide) for x in terms], Shadow)
        args = (sheet.number(x, wide) if isinstance(x, int | float) else x for x in args)
        return op.finished(formula(*args, **kwargs))

    return [op.each(shadows, make)] * len(op.node.shapes)  # A second result is only a buffer.


def draw(op: Operation) -> Any:
    """One of `DRAWS`."""
    gives_shape = (
        op.in_place or op.name.endswith("_like") or (op.name == "bernoulli" and op.args[1:])
    )
    args, sheet, wide = op.args[bool(gives_shape) :], op.follower.sheet, is_wide(op.dtype)

    def make(*terms: Term) -> Any:
        given = refill(args, terms, Shadow)
        given = (sheet.number(x, wide) if isinstance(x, int | float | Term) else x for x in given)
        return op.finished(DRAWS[op.name.removesuffix("_like")](sheet, wide, *given))

    return op.each(flatten(args, Shadow), make, random=True)


def along(op: Operation) -> Any:
    """One of `REDUCTIONS` or `SWEEPS`."""
    reduces, ids = op.name in REDUCTIONS, torch.atleast_1d(op.args[0].ids)
    function = REDUCTIONS[op.name] if reduces else SWEEPS[op.name]
    dims = op.named.get("dim", None if reduces else -1)
    dims = [dims] if isinstance(dims, int) else dims or list(range(ids.dim()))
    ids = ids.movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))
    count, options = len(op.node.shapes), op.options(function)
    size = math.prod(op.shape) // math.prod(ids.shape[:-1])
    wide = is_wide(op.dtype if op.dtype.is_floating_point else op.args[0].dtype)

    def make(*terms: Term) -> list[Any]:
        results = function([x.to(wide) for x in terms], **options)
        results = results[:count] if isinstance(results, tuple) else [results]
        lists = [[x] for x in results] if reduces else results
        return [op.finished(x, which) for which, values in enumerate(lists) for x in values]

    random = torch.Tag.nondeterministic_seeded in op.node.target.tags
    parts = op.follower.rows([ids], ids.shape[:-1], count * size, make, random).split(size, -1)
    return [(x if reduces else x.movedim(-1, dims[0])).reshape(op.shape) for x in parts]


def product(op: Operation) -> Any:
    """A matrix product, perhaps with something added."""
    *added, left, right = (x.ids for x in op.args)
    if op.name in ("mm", "bmm", "addmm", "baddbmm"):
        left, right = left[..., :, None, :], right.mT[..., None, :, :]
    elif op.name == "matvec":
        right = right[..., None, :]
    size, wide = left.shape[-1], is_wide(op.dtype)
    if size * math.prod(op.shape) > _MOST_PRODUCTS * math.prod(op.follower.lead):
        raise Heavy("the model multiplies large matrices")

    def make(*terms: Term) -> list[Any]:
        terms = tuple(x.to(wide) for x in terms)
        value = total(a * b for a, b in zip(terms[:size], terms[size : 2 * size], strict=True))
        beta = op.kwargs.get("beta", 1)
        return [value * op.kwargs.get("alpha", 1) + (terms[-1] * beta if added and beta else 0)]

    operands = [left, right, *(x[..., None] for x in added)]
    return op.follower.rows(operands, op.shape, 1, make)[..., 0]


def _on_matrices(op: Operation, function: Any, operands: list[Tensor], shape: Any) -> Tensor:
    """`function` of each batch of matrices, whose result has the last two dimensions of `shape`."""
    if operands[0].shape[-1] ** 3 > 3 * _MOST_PRODUCTS:
        raise Heavy("the model factorises large matrices")

    def make(*terms: Term) -> list[Any]:
        supply = (x.to(is_wide(op.dtype)) for x in terms)
        given = [[[next(supply) for _ in row] for row in x[(0,) * (x.dim() - 2)]] for x in operands]
        return [op.finished(x) for row in function(*given, **op.options(function)) for x in row]

    flat = [x.flatten(-2) for x in operands]
    return op.follower.rows(flat, shape[:-2], shape[-2] * shape[-1], make).view(shape)


def factorise(op: Operation) -> Any:
    """One of `MATRICES`. A failure shows as NaN, so its flags and by-products are left at zero."""
    operands, shape = [x.ids for x in flatten(op.args, Shadow)], op.shape
    function = MATRICES[op.name]
    if len(operands) == 1:
        first = _on_matrices(op, function, operands, shape)
    else:  # Each right-hand side is solved for alone, since they may be different particles'.
        turn = slice(None, None, -1 if op.name == "cholesky_solve" else 1)
        (a, b), by_rows = operands[turn], not op.named.get("left", True)
        b = b[..., None, :] if len(shape) < a.dim() else b if by_rows else b.mT
        batch = np.broadcast_shapes((*a.shape[:-2], 1), b.shape[:-1])
        pair = [a[..., None, :, :], b.unsqueeze(-1 - by_rows)]
        first = _on_matrices(op, function, pair[turn], (*batch, *pair[1].shape[-2:])).flatten(-2)
        first = (first if by_rows else first.mT).reshape(shape)
    return [first, *(torch.zeros(shape, dtype=torch.int64) for shape in op.node.shapes[1:])]


def determinant(op: Operation) -> Any:
    """The determinant, or its sign and the log of its size."""

    def both(a: matrices.Matrix) -> matrices.Matrix:
        pivots = matrices.pivots(a)
        if op.name == "_linalg_det":
            return [[math.prod(pivots), 0]]
        return [[math.prod(map(FORMULAS["sign"], pivots)), total(abs(x).log() for x in pivots)]]

    found = _on_matrices(op, both, [op.args[0].ids], (*op.shape, 1, 2))[..., 0, :].unbind(-1)
    return [
        *found[: -2 + len(op.node.shapes)],
        *(torch.zeros(s).long() for s in op.node.shapes[-2:]),
    ]


def layer_norm(op: Operation) -> Any:
    """Only its first result is of use without gradients."""
    x, event, weight, bias, eps = op.args
    size, ids = math.prod(event), x.ids.flatten(-len(event))

    def make(*terms: Term) -> list[Any]:
        terms = tuple(term.to(is_wide(op.dtype)) for term in terms)
        values = list(terms[:size])
        mean, spread = total(values) / size, (REDUCTIONS["var"](values, 0) + eps).sqrt()
        scales, shifts = (
            terms[size:] if weight else [1] * size,
            terms[-size:] if bias else [0] * size,
        )
        return [(values[i] - mean) / spread * scales[i] + shifts[i] for i in range(size)]

    operands = [ids, *(part.ids.flatten() for part in (weight, bias) if part)]
    first = op.follower.rows(operands, ids.shape[:-1], size, make).view(op.shape)
    return [first, *(torch.zeros(shape, dtype=torch.int64) for shape in op.node.shapes[1:])]


def cross(op: Operation) -> Any:
    """The cross product."""
    dim, wide = op.kwargs.get("dim", -1), is_wide(op.dtype)
    operands = [x.ids.expand(op.shape).movedim(dim, -1) for x in op.args]

    def make(*terms: Term) -> list[Any]:
        a, b = ([x.to(wide) for x in part] for part in (terms[:3], terms[3:]))
        return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]

    return op.follower.rows(operands, operands[0].shape[:-1], 3, make).movedim(-1, dim)


def distances(op: Operation) -> Any:
    """`cdist`: from each row of one matrix to each row of another."""
    size, wide = op.args[0].ids.shape[-1], is_wide(op.dtype)
    order = op.args[2] if len(op.args) > 2 else 2

    def make(*terms: Term) -> list[Any]:
        gaps = [a.to(wide) - b.to(wide) for a, b in zip(terms[:size], terms[size:], strict=True)]
        return [REDUCTIONS["norm"](gaps, order)]

    operands = [op.args[0].ids[..., :, None, :], op.args[1].ids[..., None, :, :]]
    return op.follower.rows(operands, op.shape, 1, make)[..., 0]


def search(op: Operation) -> Any:
    """`bucketize` or `searchsorted`: how many bounds each value is beyond."""
    values, bounds = (x.ids for x in (op.args if op.name == "bucketize" else op.args[::-1]))
    right = op.kwargs.get("right") or op.kwargs.get("side") == "right"
    if op.kwargs.get("sorter") or bounds.shape[-1] > _MOST_PRODUCTS:
        raise Heavy("the model searches a long table")

    def make(x: Term, *limits: Term) -> list[Any]:
        return [op.finished(total(~(x < b) if right else ~(x <= b) for b in limits))]

    bounds = bounds[..., None, :] if bounds.dim() > 1 else bounds
    return op.follower.rows([values[..., None], bounds], op.shape, 1, make)[..., 0]


MATRICES: dict[str, Callable[..., matrices.Matrix]] = {
    "linalg_cholesky_ex": matrices.cholesky,
    "linalg_solve_triangular": matrices.solve_triangular,
    "cholesky_solve": matrices.cholesky_solve,
    "_linalg_solve_ex": matrices.solve,
    "linalg_inv_ex": matrices.inverse,
    "cholesky_inverse": matrices.cholesky_inverse,
    "linalg_matrix_exp": matrices.exponential,
}
