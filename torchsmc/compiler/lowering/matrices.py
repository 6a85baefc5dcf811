"""Factorisations and functions of small matrices, as lists of rows of terms."""

import math
import operator
from typing import Any

from .events import total

Matrix = list[list[Any]]
_SQUARINGS = 22


def cholesky(a: Matrix, upper: bool = False) -> Matrix:
    """The factor, which holds NaN if there is none."""
    a, size = transposed(a) if upper else a, len(a)
    factor: Matrix = [[0] * size for _ in a]
    for i in range(size):
        for j in range(i + 1):
            rest = a[i][j] - total(factor[i][k] * factor[j][k] for k in range(j))
            factor[i][j] = rest / factor[j][j] if j < i else (rest > 0).where(rest, math.nan).sqrt()
    return transposed(factor) if upper else factor


def solve_triangular(
    a: Matrix, b: Matrix, upper: bool, left: bool = True, unitriangular: bool = False
) -> Matrix:
    """The x of a x = b, or of x a = b."""
    if not left:
        return transposed(
            solve_triangular(transposed(a), transposed(b), not upper, True, unitriangular)
        )
    x: dict[int, list[Any]] = {}
    for i in reversed(range(len(a))) if upper else range(len(a)):
        rest = [b[i][c] - total(a[i][k] * x[k][c] for k in x) for c in range(len(b[i]))]
        x[i] = rest if unitriangular else [value / a[i][i] for value in rest]
    return [x[i] for i in range(len(a))]


def cholesky_solve(b: Matrix, factor: Matrix, upper: bool = False) -> Matrix:
    """The x of a x = b, given the factor of a."""
    factor = transposed(factor) if upper else factor
    return solve_triangular(transposed(factor), solve_triangular(factor, b, False), True)


def solve(a: Matrix, b: Matrix, left: bool = True) -> Matrix:
    """The x of a x = b, or of x a = b."""
    if not left:
        return transposed(solve(transposed(a), transposed(b)))
    rows, size = _eliminated([[*x, *y] for x, y in zip(a, b, strict=True)])[0], len(a)
    return solve_triangular(rows, [row[size:] for row in rows], True)


def inverse(a: Matrix) -> Matrix:
    """The inverse."""
    return solve(a, _identity(len(a)))


def cholesky_inverse(factor: Matrix, upper: bool = False) -> Matrix:
    """The inverse of a matrix, given its factor."""
    return cholesky_solve(_identity(len(factor)), factor, upper)


def pivots(a: Matrix) -> list[Any]:
    """Numbers whose product is the determinant."""
    rows, sign = _eliminated([list(row) for row in a])
    return [rows[i][i] * (1 if i else sign) for i in range(len(a))]


def exponential(a: Matrix) -> Matrix:
    """Taylor's series of a small multiple, squared as often as needed. NaN past a norm of 10^6."""
    a = [[x.to(True) for x in row] for row in a]
    norm = total(abs(x) for row in a for x in row)
    needed = [norm > 2.0 ** (k - 2) for k in range(_SQUARINGS)]
    scale = (norm > 2.0 ** (_SQUARINGS - 2)).where(math.nan, norm * 0 + 1)
    for is_needed in needed:
        scale = is_needed.where(scale / 2, scale)
    result = _identity(len(a))
    for order in range(12, 0, -1):
        rows = enumerate(_product(a, result))
        result = [[x * (scale / order) + int(i == j) for j, x in enumerate(row)] for i, row in rows]
    for is_needed in needed:
        pairs = zip(_product(result, result), result, strict=True)
        result = [list(map(is_needed.where, *pair)) for pair in pairs]
    return result


def transposed(a: Matrix) -> Matrix:
    """The transpose."""
    return [list(column) for column in zip(*a, strict=True)]


def _identity(size: int) -> Matrix:
    return [[int(i == j) for j in range(size)] for i in range(size)]


def _product(a: Matrix, b: Matrix) -> Matrix:
    return [[total(map(operator.mul, row, column)) for column in transposed(b)] for row in a]


def _eliminated(rows: Matrix) -> tuple[Matrix, Any]:
    """Gaussian elimination with partial pivoting, and the sign of its permutation."""
    sign: Any = 1
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = abs(rows[j][i]) > abs(rows[i][i])
            pairs = list(zip(rows[i], rows[j], strict=True))
            rows[i], rows[j] = [swap.where(y, x) for x, y in pairs], [swap.where(*p) for p in pairs]
            sign = sign * swap.where(-1, 1)
        for j in range(i + 1, len(rows)):
            ratio = rows[j][i].eq(0).where(0, rows[j][i] / rows[i][i])
            rows[j] = [y - ratio * x for x, y in zip(rows[i], rows[j], strict=True)]
    return rows, sign
