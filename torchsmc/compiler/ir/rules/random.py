"""PyTorch's random draws of single numbers, by their names, as terms.

To add one, add a line to `DRAWS`, and one to `VALID` if PyTorch refuses some parameters.
"""

import math
from collections.abc import Callable

from ...errors import Unsupported
from ..terms import Operand, Sheet, Term
from .elementwise import FORMULAS
from .special import INF


def _normal(sheet: Sheet, wide: bool, mean: Operand = 0, std: Operand = 1, *_: object) -> Term:
    return mean + std * sheet.draw("normal", wide)


def _uniform(sheet: Sheet, wide: bool, low: Operand = 0, high: Operand = 1) -> Term:
    return low + (high - low) * sheet.draw("uniform", wide)


def _bounds(*args: object) -> tuple[Operand, Term]:
    """`randint` may or may not be given its lower bound, and a size."""
    *low, high = (x for x in args if isinstance(x, Term))
    return low[0] if low else 0, high


def _whole(sheet: Sheet, wide: bool, *args: object) -> Term:
    if any(isinstance(x, Term) and abs(x.number or 0) > 2**52 for x in args):
        raise Unsupported("the model draws integers beyond 2^52")
    low, high = _bounds(*args)
    return low + ((high - low) * sheet.draw("uniform", True)).floor()


def _has_integers(*args: object) -> Term:
    low, high = _bounds(*args)
    return high > low


def _cauchy(sheet: Sheet, wide: bool, median: Operand = 0, scale: Operand = 1) -> Term:
    return median + scale * FORMULAS["tan"](math.pi * (sheet.draw("uniform", True) - 0.5))


def _von_mises(sheet: Sheet, wide: bool, loc: Term, concentration: Term) -> Term:
    angle = loc + sheet.draw("von_mises", True, concentration)
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()


def gamma(sheet: Sheet, wide: bool, shape: Term) -> Term:
    """As in PyTorch, it is at least the smallest normal number, even for a shape that is none."""
    drawn = sheet.draw("gamma", wide, shape)
    least = 2.0 ** (-1022 if wide else -126)
    return (drawn > least).where(drawn, least)


DRAWS: dict[str, Callable[..., Term]] = {
    "rand": lambda sheet, wide, size=None: sheet.draw("uniform", wide),
    "randn": lambda sheet, wide, size=None: sheet.draw("normal", wide),
    "randint": _whole,
    "uniform": _uniform,
    "normal": _normal,
    "log_normal": lambda sheet, wide, mean=1, std=2: _normal(sheet, wide, mean, std).exp(),
    "exponential": lambda sheet, wide, rate=1: sheet.draw("uniform", True).log() / -rate,
    "geometric": lambda sheet, wide, p: (
        1 + (sheet.draw("uniform", True).log() / (-p).log1p()).floor()
    ),
    "cauchy": _cauchy,
    "bernoulli": lambda sheet, wide, p=0.5: sheet.draw("uniform", True) < p,
    "poisson": lambda sheet, wide, rate: sheet.draw("poisson", wide, rate),
    "binomial": lambda sheet, wide, count, chance: sheet.draw("binomial", wide, count, chance),
    "_standard_gamma": gamma,
    "von_mises": _von_mises,
}
"""Each takes a sheet, the result's width, and the arguments other than a tensor to fill."""

IN_FLOAT64 = frozenset({"randint", "bernoulli", "geometric"})
"""The draws whose parameters are not rounded to the dtype of the result."""

VALID: dict[str, Callable[..., Term | bool]] = {
    "randint": _has_integers,
    "uniform": lambda low=0, high=1: (high - low >= 0) & (high - low < INF),
    "normal": lambda mean=0, std=1, size=None: std >= 0,
    "log_normal": lambda mean=1, std=2: std > 0,
    "exponential": lambda rate=1: rate > 0,
    "geometric": lambda p: (p > 0) & (p < 1),
    "cauchy": lambda median=0, scale=1: scale > 0,
    "bernoulli": lambda p: (p >= 0) & (p <= 1),
    "poisson": lambda rate: rate >= 0,
}
"""Whether PyTorch accepts those arguments."""
