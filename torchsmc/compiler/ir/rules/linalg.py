"""The rules for products and factorisations of small matrices."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from ..checks import BAD_MATRIX
from ..operation import Operation
from ..scalarize import IdTensor
from ..terms import Operand, Term
from . import factorizations
from .elementwise import FORMULAS
from .factorizations import Matrix
from .integers import summed
from .reductions import REDUCTIONS, total

MATRICES: dict[str, Callable[..., Sequence[Sequence[Operand]]]] = {
    "linalg_cholesky_ex": factorizations.cholesky,
    "linalg_solve_triangular": factorizations.solve_triangular,
    "cholesky_solve": factorizations.cholesky_solve,
    "_linalg_solve_ex": factorizations.solve,
    "linalg_inv_ex": factorizations.inverse,
    "cholesky_inverse": factorizations.cholesky_inverse,
    "linalg_matrix_exp": factorizations.exponential,
}

_FAILURES: dict[str, Callable[..., Term]] = {
    "linalg_cholesky_ex": factorizations.first_bad_minor,
    "_linalg_solve_ex": factorizations.first_zero_pivot,
    "linalg_inv_ex": factorizations.first_zero_pivot,
    "cholesky_inverse": factorizations.first_zero_on_diagonal,
}
"""The functions that compute LAPACK's `info`: 0, or the position from 1 of the first failure."""


def product(op: Operation) -> list[Tensor]:
    """Lower a matrix product, with the addend of `addmm` and its like."""
    *added, left, right = (x.ids for x in op.args)
    if op.name in ("mm", "bmm", "addmm", "baddbmm"):
        left = left[..., :, None, :]
        right = right.mT[..., None, :, :]
    elif op.name == "matvec":
        right = right[..., None, :]
    size = left.shape[-1]
    alpha = op.kwargs.get("alpha", 1)
    beta = op.kwargs.get("beta", 1)

    def make(*terms: Term) -> list[Operand]:
        given = [op.as_result(x) for x in terms]
        parts = [a * b * alpha for a, b in zip(given[:size], given[size : 2 * size], strict=True)]
        if added and beta:
            parts.append(given[-1] * beta)
        return [summed(op, parts) if parts else 0]

    return [op.map_rows([left, right, *(x[..., None] for x in added)], op.shape, 1, make)[..., 0]]


def factorise(op: Operation) -> list[Tensor]:
    """Lower one of `MATRICES`. Its last result is LAPACK's `info`, if it has one."""
    operands = [x.ids for x in op.args if isinstance(x, IdTensor)]
    function = MATRICES[op.name]
    raises = op.name == "cholesky_inverse" or op.kwargs.get("check_errors")
    if op.name == "linalg_cholesky_ex" and (raises or op.is_used(1)):
        # A failure is raised or read from `info`, so no NaN is needed to signal it.
        function = factorizations.partial_cholesky
    if len(operands) == 1:
        first = _on_matrices(op, function, operands, op.shape)
    else:
        first = _solved(op, function, operands)
    if op.name not in _FAILURES:
        return [first]
    info = _info(op, operands[0])
    if raises:
        _raise_on(op, info)
    others = [op.unsupported_result(which) for which in range(1, len(op.node.shapes) - 1)]
    return [first, *others, info][: len(op.node.shapes)]


def check_errors(op: Operation) -> list[Tensor]:
    """Lower the call by which `cholesky`, `inv` and `solve` raise where their `_ex` forms don't."""
    _raise_on(op, op.args[0].ids)
    return []


def determinant(op: Operation) -> list[Tensor]:
    """Lower `det`, or `slogdet`."""
    count = 1 if op.name == "_linalg_det" else 2

    def of_matrix(a: Matrix) -> Matrix:
        pivots = factorizations.pivots(a)
        if count == 1:
            return [[math.prod(pivots[1:], start=pivots[0])]]
        signs = [FORMULAS["sign"](x) for x in pivots]
        return [[math.prod(signs[1:], start=signs[0]), total(abs(x).log() for x in pivots)]]

    results = _on_matrices(op, of_matrix, [op.args[0].ids], (*op.shape, 1, count))[..., 0, :]
    return [*results.unbind(-1), op.unsupported_result(-2), op.unsupported_result(-1)]


def cross(op: Operation) -> list[Tensor]:
    """Lower the cross product."""
    dim = op.kwargs.get("dim", -1)
    operands = [x.ids.expand(op.shape).movedim(dim, -1) for x in op.args]

    def make(*terms: Term) -> list[Term]:
        a, b = ([op.as_result(x) for x in part] for part in (terms[:3], terms[3:]))
        return [summed(op, [a[i - 2] * b[i - 1], -(a[i - 1] * b[i - 2])]) for i in range(3)]

    return [op.map_rows(operands, operands[0].shape[:-1], 3, make).movedim(-1, dim)]


def distances(op: Operation) -> list[Tensor]:
    """Lower `cdist`: the distance from each row of one matrix to each row of another."""
    size = op.args[0].ids.shape[-1]
    order = op.args[2] if len(op.args) > 2 else 2

    def make(*terms: Term) -> list[Term]:
        given = [op.as_result(x) for x in terms]
        differences = [a - b for a, b in zip(given[:size], given[size:], strict=True)]
        return [REDUCTIONS["norm"](differences, order)]

    operands = [op.args[0].ids[..., :, None, :], op.args[1].ids[..., None, :, :]]
    return [op.map_rows(operands, op.shape, 1, make)[..., 0]]


def _on_matrices(
    op: Operation,
    function: Callable[..., Sequence[Sequence[Operand]]],
    operands: list[Tensor],
    shape: Sequence[int],
) -> Tensor:
    """Apply `function` to batches of matrices, and return the ids of a result of this `shape`."""
    options = op.options(function)
    sides = [x.shape[-2:] for x in operands]

    def make(*terms: Term) -> list[Term]:
        entries = map(op.as_result, terms)
        given = [[[next(entries) for _ in range(n)] for _ in range(m)] for m, n in sides]
        return [op.as_result(x) for row in function(*given, **options) for x in row]

    flat = [x.flatten(-2) for x in operands]
    return op.map_rows(flat, shape[:-2], shape[-2] * shape[-1], make).view(tuple(shape))


def _solved(
    op: Operation, function: Callable[..., Sequence[Sequence[Operand]]], operands: list[Tensor]
) -> Tensor:
    """Solve for each right-hand side separately, since they may belong to different particles."""
    argument_order = slice(None, None, -1 if op.name == "cholesky_solve" else 1)
    a, b = operands[argument_order]
    by_rows = not op.named.get("left", True)
    if len(op.shape) < a.dim():
        b = b[..., None, :]
    elif not by_rows:
        b = b.mT
    batch = np.broadcast_shapes((*a.shape[:-2], 1), b.shape[:-1])
    pair = [a[..., None, :, :], b.unsqueeze(-1 - by_rows)]
    solved = _on_matrices(
        op, function, pair[argument_order], (*batch, *pair[1].shape[-2:])
    ).flatten(-2)
    return (solved if by_rows else solved.mT).reshape(op.shape)


def _info(op: Operation, a: Tensor) -> Tensor:
    """Return the ids of LAPACK's `info`.

    This repeats the factorisation, at no cost, since the builder merges equal terms.
    """
    function = _FAILURES[op.name]
    options = op.options(function)
    side = a.shape[-1]

    def make(*terms: Term) -> list[Term]:
        rows = [[op.as_result(x) for x in terms[i * side : (i + 1) * side]] for i in range(side)]
        return [function(rows, **options).to(True)]

    return op.map_rows([a.flatten(-2)], a.shape[:-2], 1, make)[..., 0]


def _raise_on(op: Operation, info: Tensor) -> None:
    """Make the program report a bad matrix wherever `info` is not zero."""

    def make(code: Term) -> Term:
        op.fail_if(code.to(False), BAD_MATRIX)
        return code

    op.map_entries([info], make, info.shape, can_fail=True)
