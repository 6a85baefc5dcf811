"""PyTorch's elementwise random draws, by name, as formulas on terms.

To add one, add a line to `DRAWS`, and one to `VALID` if PyTorch raises on some parameters.
"""

import math
from collections.abc import Callable

from ...errors import Unsupported
from ..terms import Operand, Term, TermBuilder
from .elementwise import FORMULAS
from .special import INF


def _normal(
    builder: TermBuilder, is_f64: bool, mean: Operand = 0, std: Operand = 1, *_: object
) -> Term:
    return mean + std * builder.draw("normal", is_f64)


def _uniform(builder: TermBuilder, is_f64: bool, low: Operand = 0, high: Operand = 1) -> Term:
    return low + (high - low) * builder.draw("uniform", is_f64)


def _bounds(*args: object) -> tuple[Operand, Term]:
    """Return the bounds among `randint`'s arguments, which may omit the lower bound and a size."""
    *low, high = (x for x in args if isinstance(x, Term))
    return low[0] if low else 0, high


def _randint(builder: TermBuilder, is_f64: bool, *args: object) -> Term:
    if any(isinstance(x, Term) and abs(x.number or 0) > 2**52 for x in args):
        raise Unsupported("the model draws integers beyond 2^52")
    low, high = _bounds(*args)
    return low + ((high - low) * builder.draw("uniform", True)).floor()


def _is_nonempty_range(*args: object) -> Term:
    low, high = _bounds(*args)
    return high > low


def _cauchy(builder: TermBuilder, is_f64: bool, median: Operand = 0, scale: Operand = 1) -> Term:
    return median + scale * FORMULAS["tan"](math.pi * (builder.draw("uniform", True) - 0.5))


def _von_mises(builder: TermBuilder, is_f64: bool, loc: Term, concentration: Term) -> Term:
    angle = loc + builder.draw("von_mises", True, concentration)
    return angle - 2 * math.pi * (angle / (2 * math.pi)).round()


def gamma(builder: TermBuilder, is_f64: bool, shape: Term) -> Term:
    """Draw a standard gamma. As in PyTorch, it is at least the smallest normal number.

    That holds for an invalid shape too.
    """
    drawn = builder.draw("gamma", is_f64, shape)
    least = 2.0 ** (-1022 if is_f64 else -126)
    return (drawn > least).where(drawn, least)


DRAWS: dict[str, Callable[..., Term]] = {
    "rand": lambda builder, is_f64, size=None: builder.draw("uniform", is_f64),
    "randn": lambda builder, is_f64, size=None: builder.draw("normal", is_f64),
    "randint": _randint,
    "uniform": _uniform,
    "normal": _normal,
    "log_normal": lambda builder, is_f64, mean=1, std=2: _normal(builder, is_f64, mean, std).exp(),
    "exponential": lambda builder, is_f64, rate=1: builder.draw("uniform", True).log() / -rate,
    "geometric": lambda builder, is_f64, p: (
        1 + (builder.draw("uniform", True).log() / (-p).log1p()).floor()
    ),
    "cauchy": _cauchy,
    "bernoulli": lambda builder, is_f64, p=0.5: builder.draw("uniform", True) < p,
    "poisson": lambda builder, is_f64, rate: builder.draw("poisson", is_f64, rate),
    "binomial": lambda builder, is_f64, count, probs: builder.draw(
        "binomial", is_f64, count, probs
    ),
    "_standard_gamma": gamma,
    "von_mises": _von_mises,
}
"""Each takes the builder, whether the result is a float64, and the distribution's arguments."""

IN_FLOAT64 = frozenset({"randint", "bernoulli", "geometric"})
"""The draws whose parameters are not rounded to the dtype of the result."""

VALID: dict[str, Callable[..., Term | bool]] = {
    "randint": _is_nonempty_range,
    "uniform": lambda low=0, high=1: (high - low >= 0) & (high - low < INF),
    "normal": lambda mean=0, std=1, size=None: std >= 0,
    "log_normal": lambda mean=1, std=2: std > 0,
    "exponential": lambda rate=1: rate > 0,
    "geometric": lambda p: (p > 0) & (p < 1),
    "cauchy": lambda median=0, scale=1: scale > 0,
    "bernoulli": lambda p: (p >= 0) & (p <= 1),
    "poisson": lambda rate: rate >= 0,
}
"""For each draw, whether PyTorch accepts its arguments."""
