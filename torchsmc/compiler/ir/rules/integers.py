"""Arithmetic on integers, which the IR holds in float64.

A result is exact, or else the program reports an overflow.
"""

from collections.abc import Callable, Sequence

import torch

from ..checks import HUGE_INTEGER, ZERO_DIVISOR
from ..dtypes import is_integer, wrapped
from ..operation import Operation
from ..terms import Operand, Term
from .elementwise import FORMULAS
from .reductions import total

_FIRST_INEXACT = 2.0**53  # The next integer would round to it.


def require_exact(op: Operation, x: Term) -> Term:
    """Return `x`, and make the program report it if it may have been rounded."""
    op.fail_if(abs(x) >= _FIRST_INEXACT, HUGE_INTEGER)
    return x


def summed(op: Operation, parts: Sequence[Term]) -> Term:
    """Return the sum in the operation's dtype.

    For integers the sum of absolute values is checked, since partial sums may be rounded and then
    cancel.
    """
    if not is_integer(op.dtype):
        return total(parts)
    require_exact(op, total(abs(x) for x in parts))
    return wrapped(total(parts), op.dtype)


def _add(op: Operation, a: Term, b: Term, alpha: Operand = 1) -> Term:
    value = a + (b if alpha == 1 else _multiply(op, b, op.builder.number(alpha, True)))
    return require_exact(op, value) if op.dtype.itemsize == 8 else wrapped(value, op.dtype)


def _multiply(op: Operation, a: Term, b: Term) -> Term:
    if op.dtype.itemsize == 8:
        return require_exact(op, a * b)
    if op.dtype.itemsize < 4:
        return wrapped(a * b, op.dtype)
    high = (b / 2**16).floor()  # Two int32 have a product of 62 bits, so it is taken in halves.
    return wrapped(wrapped(a * high, op.dtype) * 2**16 + a * (b - high * 2**16), op.dtype)


def _divisor(op: Operation, b: Term) -> Term:
    op.fail_if(b.eq(0), ZERO_DIVISOR)
    return b


def _divide(op: Operation, a: Term, b: Term, rounding_mode: str = "floor") -> Term:
    """Divide and round. Below 2^53, float64 never rounds a fractional quotient to an integer."""
    quotient = (require_exact(op, a) if op.dtype.itemsize == 8 else a) / _divisor(op, b)
    return wrapped(quotient.floor() if rounding_mode == "floor" else quotient.trunc(), op.dtype)


def _power(op: Operation, base: Term, exponent: Term) -> Term:
    value = FORMULAS["pow"](base, exponent)
    if exponent.number is None:
        value = ((exponent < 0) & abs(base).ne(1)).where(0, value)
    return wrapped(require_exact(op, value), op.dtype)


def _remainder(op: Operation, a: Term, b: Term) -> Term:
    value = FORMULAS["remainder"](a, _divisor(op, b))
    return require_exact(op, value) if op.dtype == torch.int64 else value


ON_INTEGERS: dict[str, Callable[..., Term]] = {
    "add": _add,
    "sub": lambda op, a, b, alpha=1: _add(op, a, -b, alpha),
    "rsub": lambda op, a, b, alpha=1: _add(op, b, -a, alpha),
    "addcmul": lambda op, a, b, c, value=1: _add(op, a, _multiply(op, b, c), value),
    "mul": _multiply,
    "neg": lambda op, x: wrapped(-x, op.dtype),
    "abs": lambda op, x: wrapped(abs(x), op.dtype),
    "div": _divide,
    "floor_divide": _divide,
    "remainder": _remainder,
    "fmod": lambda op, a, b: a.fmod(_divisor(op, b)),
    "pow": _power,
}
"""The formulas that replace `FORMULAS` for an integer result. Each takes the operation first."""
