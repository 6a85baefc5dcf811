"""Factorisations and functions of small matrices, which are lists of rows of terms."""

import math
from collections.abc import Iterable, Sequence
from typing import TypeVar

from ..terms import Term
from .reductions import total

_T = TypeVar("_T")
Matrix = list[list[Term]]
_SQUARINGS = 22


def cholesky(a: Matrix, upper: bool = False) -> Matrix:
    """Return the Cholesky factor, which holds NaN if `a` is not positive-definite."""
    factor, _ = _factor_and_pivots(transposed(a) if upper else a)
    return transposed(factor) if upper else factor


def partial_cholesky(a: Matrix, upper: bool = False) -> Matrix:
    """Return the Cholesky factor as LAPACK leaves it, even after a failure.

    A failed factor holds the pivot that is not positive, and after that the entries of `a`.
    """
    a = transposed(a) if upper else a
    factor, squares = _factor_and_pivots(a)
    for j, rest in enumerate(squares):
        failed = (squares[j - 1] > 0).where(rest, a[j][j]) if j else rest
        for i in range(j, len(a)):
            factor[i][j] = (rest > 0).where(factor[i][j], failed if i == j else a[i][j])
    return transposed(factor) if upper else factor


def first_bad_minor(a: Matrix, upper: bool = False) -> Term:
    """Return the order of the first leading minor that is not positive-definite, or 0."""
    _, squares = _factor_and_pivots(transposed(a) if upper else a)
    return _first_true([~(rest > 0) for rest in squares])


def first_zero_pivot(a: Matrix) -> Term:
    """Return the position, from 1, of the first zero pivot, or 0 if `a` is not singular."""
    return first_zero_on_diagonal(_eliminate([list(row) for row in a])[0])


def first_zero_on_diagonal(a: Matrix) -> Term:
    """Return the position, from 1, of the first zero on the diagonal, or 0 if there is none."""
    return _first_true([a[i][i].eq(0) for i in range(len(a))])


def solve_triangular(
    a: Matrix, b: Matrix, upper: bool, left: bool = True, unitriangular: bool = False
) -> Matrix:
    """Solve a x = b for a triangular a, or x a = b if not `left`."""
    if not left:
        return transposed(
            solve_triangular(transposed(a), transposed(b), not upper, True, unitriangular)
        )
    x: dict[int, list[Term]] = {}
    for i in reversed(range(len(a))) if upper else range(len(a)):
        rest = [_subtract_all(b[i][c], (a[i][k] * x[k][c] for k in x)) for c in range(len(b[i]))]
        x[i] = rest if unitriangular else [value / a[i][i] for value in rest]
    return [x[i] for i in range(len(a))]


def cholesky_solve(b: Matrix, factor: Matrix, upper: bool = False) -> Matrix:
    """Solve a x = b, given the Cholesky factor of a."""
    factor = transposed(factor) if upper else factor
    return solve_triangular(transposed(factor), solve_triangular(factor, b, False), True)


def solve(a: Matrix, b: Matrix, left: bool = True) -> Matrix:
    """Solve a x = b, or x a = b if not `left`."""
    if not left:
        return transposed(solve(transposed(a), transposed(b)))
    rows, _ = _eliminate([[*x, *y] for x, y in zip(a, b, strict=True)])
    return solve_triangular(rows, [row[len(a) :] for row in rows], True)


def inverse(a: Matrix) -> Matrix:
    """Return the inverse."""
    return solve(a, _identity_like(a))


def cholesky_inverse(factor: Matrix, upper: bool = False) -> Matrix:
    """Return the inverse of a matrix, given its Cholesky factor."""
    return cholesky_solve(_identity_like(factor), factor, upper)


def pivots(a: Matrix) -> list[Term]:
    """Return the pivots, signed so that their product is the determinant."""
    rows, sign = _eliminate([list(row) for row in a])
    return [rows[i][i] * (1 if i else sign) for i in range(len(a))]


def exponential(a: Matrix) -> Matrix:
    """Return the matrix exponential, by scaling and squaring with a Taylor series.

    The result is NaN if the norm is above about 10^6.
    """
    a = [[x.to(True) for x in row] for row in a]
    norm = total(abs(x) for row in a for x in row)
    needed = [norm > 2.0 ** (k - 2) for k in range(_SQUARINGS)]
    scale = (norm > 2.0 ** (_SQUARINGS - 2)).where(math.nan, 1)
    for is_needed in needed:
        scale = is_needed.where(scale / 2, scale)
    result = _identity_like(a)
    for order in range(12, 0, -1):
        rows = enumerate(a if order == 12 else _product(a, result))
        result = [[x * (scale / order) + int(i == j) for j, x in enumerate(row)] for i, row in rows]
    for is_needed in needed:
        pairs = zip(_product(result, result), result, strict=True)
        result = [list(map(is_needed.where, *pair)) for pair in pairs]
    return result


def transposed(a: Sequence[Sequence[_T]]) -> list[list[_T]]:
    """Return the transpose."""
    return [list(column) for column in zip(*a, strict=True)]


def _identity_like(a: Matrix) -> Matrix:
    entry = a[0][0]
    return [
        [entry.builder.number(i == j, entry.is_f64) for j in range(len(a))] for i in range(len(a))
    ]


def _product(a: Matrix, b: Matrix) -> Matrix:
    columns = transposed(b)
    return [[total(map(Term.__mul__, row, column)) for column in columns] for row in a]


def _subtract_all(x: Term, parts: Iterable[Term]) -> Term:
    taken = list(parts)
    return x - total(taken) if taken else x


def _first_true(conditions: list[Term]) -> Term:
    """Return the position, from 1, of the first condition that holds, or 0."""
    position = conditions[0].builder.number(0, conditions[0].is_f64)
    for index in reversed(range(len(conditions))):
        position = conditions[index].where(index + 1, position)
    return position


def _factor_and_pivots(a: Matrix) -> tuple[Matrix, list[Term]]:
    """Return the lower Cholesky factor, and the squares of its diagonal (the pivots).

    After a pivot that is not positive, all are NaN.
    """
    factor = _identity_like(a)
    squares = []
    for i in range(len(a)):
        for j in range(i + 1):
            rest = _subtract_all(a[i][j], (factor[i][k] * factor[j][k] for k in range(j)))
            factor[i][j] = rest / factor[j][j] if j < i else (rest > 0).where(rest, math.nan).sqrt()
        squares.append(rest)
    return factor, squares


def _eliminate(rows: Matrix) -> tuple[Matrix, Term]:
    """Eliminate with partial pivoting, and return the rows and the sign of the permutation."""
    sign = rows[0][0].builder.number(1, rows[0][0].is_f64)
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            pairs = list(zip(rows[i], rows[j], strict=True))
            rows[i] = [swap.where(y, x) for x, y in pairs]
            rows[j] = [swap.where(x, y) for x, y in pairs]
            sign = sign * swap.where(-1, 1)
        for j in range(i + 1, len(rows)):
            ratio = rows[j][i].eq(0).where(0, rows[j][i] / rows[i][i])
            rows[j] = [y - ratio * x for x, y in zip(rows[i], rows[j], strict=True)]
    return rows, sign
