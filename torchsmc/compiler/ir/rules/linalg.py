"""What products and factorisations of small matrices do to shadows."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from ..checks import BAD_MATRIX
from ..operation import Operation
from ..scalarize import Shadow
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
"""LAPACK's `info` of the first operand: 0, or the place from 1 at which the work broke down."""


def product(op: Operation) -> list[Tensor]:
    """A matrix product, perhaps with something added."""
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
        given = [op.finished(x) for x in terms]
        parts = [a * b * alpha for a, b in zip(given[:size], given[size : 2 * size], strict=True)]
        if added and beta:
            parts.append(given[-1] * beta)
        return [summed(op, parts) if parts else 0]

    return [op.rows([left, right, *(x[..., None] for x in added)], op.shape, 1, make)[..., 0]]


def factorise(op: Operation) -> list[Tensor]:
    """One of `MATRICES`, with its `info` as the last result if it has one."""
    operands = [x.ids for x in op.args if isinstance(x, Shadow)]
    function = MATRICES[op.name]
    raises = op.name == "cholesky_inverse" or op.kwargs.get("check_errors")
    if op.name == "linalg_cholesky_ex" and (raises or op.is_used(1)):
        function = (
            factorizations.cholesky_so_far
        )  # A failure is dealt with, so no NaN need tell of it.
    if len(operands) == 1:
        first = _on_matrices(op, function, operands, op.shape)
    else:
        first = _solved(op, function, operands)
    if op.name not in _FAILURES:
        return [first]
    info = _info(op, operands[0])
    if raises:
        _raise_on(op, info)
    others = [op.refused(which) for which in range(1, len(op.node.shapes) - 1)]
    return [first, *others, info][: len(op.node.shapes)]


def check_errors(op: Operation) -> list[Tensor]:
    """The call by which `cholesky`, `inv` and `solve` raise, where their `_ex` forms do not."""
    _raise_on(op, op.args[0].ids)
    return []


def determinant(op: Operation) -> list[Tensor]:
    """The determinant, or its sign and the log of its size."""
    count = 1 if op.name == "_linalg_det" else 2

    def found(a: Matrix) -> Matrix:
        pivots = factorizations.pivots(a)
        if count == 1:
            return [[math.prod(pivots[1:], start=pivots[0])]]
        signs = [FORMULAS["sign"](x) for x in pivots]
        return [[math.prod(signs[1:], start=signs[0]), total(abs(x).log() for x in pivots)]]

    results = _on_matrices(op, found, [op.args[0].ids], (*op.shape, 1, count))[..., 0, :]
    return [*results.unbind(-1), op.refused(-2), op.refused(-1)]


def cross(op: Operation) -> list[Tensor]:
    """The cross product."""
    dim = op.kwargs.get("dim", -1)
    operands = [x.ids.expand(op.shape).movedim(dim, -1) for x in op.args]

    def make(*terms: Term) -> list[Term]:
        a, b = ([op.finished(x) for x in part] for part in (terms[:3], terms[3:]))
        return [summed(op, [a[i - 2] * b[i - 1], -(a[i - 1] * b[i - 2])]) for i in range(3)]

    return [op.rows(operands, operands[0].shape[:-1], 3, make).movedim(-1, dim)]


def distances(op: Operation) -> list[Tensor]:
    """`cdist`: from each row of one matrix to each row of another."""
    size = op.args[0].ids.shape[-1]
    order = op.args[2] if len(op.args) > 2 else 2

    def make(*terms: Term) -> list[Term]:
        given = [op.finished(x) for x in terms]
        gaps = [a - b for a, b in zip(given[:size], given[size:], strict=True)]
        return [REDUCTIONS["norm"](gaps, order)]

    operands = [op.args[0].ids[..., :, None, :], op.args[1].ids[..., None, :, :]]
    return [op.rows(operands, op.shape, 1, make)[..., 0]]


def _on_matrices(
    op: Operation,
    function: Callable[..., Sequence[Sequence[Operand]]],
    operands: list[Tensor],
    shape: Sequence[int],
) -> Tensor:
    """`function` of each batch of matrices, whose result has the last two dimensions of `shape`."""
    options = op.options(function)
    sides = [x.shape[-2:] for x in operands]

    def make(*terms: Term) -> list[Term]:
        supply = map(op.finished, terms)
        given = [[[next(supply) for _ in range(n)] for _ in range(m)] for m, n in sides]
        return [op.finished(x) for row in function(*given, **options) for x in row]

    flat = [x.flatten(-2) for x in operands]
    return op.rows(flat, shape[:-2], shape[-2] * shape[-1], make).view(tuple(shape))


def _solved(
    op: Operation, function: Callable[..., Sequence[Sequence[Operand]]], operands: list[Tensor]
) -> Tensor:
    """Each right-hand side is solved for alone, since they may be different particles'."""
    turn = slice(None, None, -1 if op.name == "cholesky_solve" else 1)
    a, b = operands[turn]
    by_rows = not op.named.get("left", True)
    b = b[..., None, :] if len(op.shape) < a.dim() else b if by_rows else b.mT
    batch = np.broadcast_shapes((*a.shape[:-2], 1), b.shape[:-1])
    pair = [a[..., None, :, :], b.unsqueeze(-1 - by_rows)]
    solved = _on_matrices(op, function, pair[turn], (*batch, *pair[1].shape[-2:])).flatten(-2)
    return (solved if by_rows else solved.mT).reshape(op.shape)


def _info(op: Operation, a: Tensor) -> Tensor:
    """Its terms are those of the factorisation again, so the sheet holds them once."""
    function = _FAILURES[op.name]
    options = op.options(function)
    side = a.shape[-1]

    def make(*terms: Term) -> list[Term]:
        rows = [[op.finished(x) for x in terms[i * side : (i + 1) * side]] for i in range(side)]
        return [function(rows, **options).to(True)]

    return op.rows([a.flatten(-2)], a.shape[:-2], 1, make)[..., 0]


def _raise_on(op: Operation, info: Tensor) -> None:
    def make(code: Term) -> Term:
        op.fails(code.to(False), BAD_MATRIX)
        return code

    op.each([info], make, info.shape, can_fail=True)
