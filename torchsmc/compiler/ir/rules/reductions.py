"""Operations along the short dimensions of an event, written out term by term.

To add one, add a line to `REDUCTIONS` if it gives a number for a list, or else to `SWEEPS`.
"""

import math
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from itertools import accumulate
from typing import Any

from ..terms import Operand, Term
from .elementwise import FORMULAS, log_add_exp
from .random import gamma

Terms = list[Term]


def total(terms: Iterable[Term]) -> Term:
    """The sum of one or more."""
    return reduce(operator.add, terms)


def _largest(terms: Terms) -> Term:
    return reduce(lambda a, b: a.maximum(b), terms)


def _smallest(terms: Terms) -> Term:
    return reduce(lambda a, b: a.minimum(b), terms)


def _place_of_largest(terms: Terms) -> Term:
    """The first, where NaN is the largest."""
    best = terms[0]
    place = best.builder.number(0, best.is_f64)
    for index, x in enumerate(terms[1:], 1):
        better = ~(x <= best) & best.eq(best)
        best = better.where(x, best)
        place = better.where(index, place)
    return place


def _log_sum_exp(terms: Terms) -> Term:
    top = _largest(terms)
    top = abs(top).eq(math.inf).where(0, top)
    return total((x - top).exp() for x in terms).log() + top


def _norm(terms: Terms, ord: float = 2) -> Term:
    sizes = [abs(x) for x in terms]
    if abs(ord) == math.inf:
        return _largest(sizes) if ord > 0 else _smallest(sizes)
    if ord == 0:
        return total(x.ne(0) for x in terms)

    def power(x: Term, exponent: float) -> Term:
        return FORMULAS["pow"](x, x.builder.number(exponent, x.is_f64))

    return power(total(power(x, ord) for x in sizes), 1 / ord)


def _mean(terms: Terms) -> Term:
    return total(terms) / len(terms)


def _variance(terms: Terms, correction: float | None = None) -> Term:
    mean = _mean(terms)
    return total((x - mean) * (x - mean) for x in terms) / max(
        len(terms) - (1 if correction is None else correction), 0
    )


def _median(terms: Terms) -> tuple[Term, Term]:
    """The lower of two middle ones, or NaN if any is."""
    values, places = _sorted(terms)
    middle = (len(terms) - 1) // 2
    sound = values[-1].eq(values[-1])
    return sound.where(values[middle], values[-1]), sound.where(places[middle], places[-1])


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda terms: total(terms) if terms else 0,
    "nansum": lambda terms: total(x.ne(x).where(0, x) for x in terms),
    "mean": _mean,
    "prod": lambda terms: math.prod(terms),
    "amax": _largest,
    "amin": _smallest,
    "argmax": _place_of_largest,
    "argmin": lambda terms: _place_of_largest([-x for x in terms]),
    "max": lambda terms: (_largest(terms), _place_of_largest(terms)),
    "min": lambda terms: (_smallest(terms), _place_of_largest([-x for x in terms])),
    "median": _median,
    "any": lambda terms: _largest([x.ne(0) for x in terms]),
    "all": lambda terms: math.prod(x.ne(0) for x in terms),
    "count_nonzero": lambda terms: total(x.ne(0) for x in terms),
    "logsumexp": _log_sum_exp,
    "linalg_vector_norm": _norm,
    "norm": lambda terms, p=None: _norm(terms, 2 if p is None else p),
    "aminmax": lambda terms: (_smallest(terms), _largest(terms)),
    "kthvalue": lambda terms, k: tuple(row[k - 1] for row in _sorted(terms)),
    "var": _variance,
    "std": lambda terms, correction=None: _variance(terms, correction).sqrt(),
    "var_mean": lambda terms, correction=None: (_variance(terms, correction), _mean(terms)),
    "std_mean": lambda terms, correction=None: (_variance(terms, correction).sqrt(), _mean(terms)),
}
"""Each takes the terms, and by name those of the operation's arguments that it has a use for."""


def _softmax(terms: Terms) -> Terms:
    top = _largest(terms)
    shares = [(x - top).exp() for x in terms]
    whole = total(shares)
    return [share / whole for share in shares]


def _log_softmax(terms: Terms) -> Terms:
    top = _largest(terms)
    whole = total((x - top).exp() for x in terms).log()
    return [x - top - whole for x in terms]


def _sorted(terms: Terms, descending: bool = False) -> tuple[Terms, list[Operand]]:
    """By exchanging neighbours, which is stable. NaN is the largest."""
    values = list(terms)
    places = list[Operand](range(len(terms)))
    for sweep in range(len(terms)):
        for i in range(sweep % 2, len(terms) - 1, 2):
            low, high = (values[i + 1], values[i]) if descending else values[i : i + 2]
            swap = ~(low <= high) & high.eq(high)
            values[i : i + 2] = _exchanged(swap, *values[i : i + 2])
            places[i : i + 2] = _exchanged(swap, *places[i : i + 2])
    return values, places


def _exchanged(swap: Term, first: Operand, second: Operand) -> Terms:
    return [swap.where(second, first), swap.where(first, second)]


def _records(terms: Terms, sign: int) -> tuple[Terms, list[Operand]]:
    """The extreme so far, and its last place. A NaN stays."""
    values = [terms[0]]
    places: list[Operand] = [0]
    for index, x in enumerate(terms[1:], 1):
        better = (x * sign >= values[-1] * sign) | x.ne(x)
        values.append(better.where(x, values[-1]))
        places.append(better.where(index, places[-1]))
    return values, places


def _top(terms: Terms, k: int, largest: bool = True) -> tuple[Terms, list[Operand]]:
    values, places = _sorted(terms, largest)
    return values[:k], places[:k]


def _dirichlet(shapes: Terms) -> Terms:
    draws = [gamma(x.builder, True, x) for x in shapes]
    least, most = (2.0**-1022, 1 - 2.0**-53) if shapes[0].is_f64 else (2.0**-126, 1 - 2.0**-24)
    whole = total(draws)
    return [(x / whole).maximum(least).minimum(most) for x in draws]


def can_be_drawn_from(weights: Terms) -> Term:
    """Whether `multinomial` accepts them."""
    top = _largest(weights)
    return (_smallest(weights) >= 0) & (top > 0) & (top < math.inf)


def _multinomial(weights: Terms, num_samples: int, replacement: bool = False) -> Terms:
    """Without replacement, the labels that have no weight come last."""
    weights = [x.to(True) for x in weights]
    if not replacement and num_samples > 1:
        weights = [x.maximum(2.0**-1000) for x in weights]
    labels = []
    for _ in range(num_samples):
        *ends, whole = accumulate(weights)
        point = whole.builder.draw("uniform", True) * whole
        labels.append(sum((end <= point for end in ends), point.builder.number(0, True)))
        if not replacement:
            weights = [labels[-1].eq(index).where(0, x) for index, x in enumerate(weights)]
    return labels


SWEEPS: dict[str, Callable[..., Any]] = {
    "cumsum": lambda terms: [*accumulate(terms)],
    "cumprod": lambda terms: [*accumulate(terms, operator.mul)],
    "logcumsumexp": lambda terms: [*accumulate(terms, log_add_exp)],
    "cummax": lambda terms: _records(terms, 1),
    "cummin": lambda terms: _records(terms, -1),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "sort": _sorted,
    "topk": _top,
    "_sample_dirichlet": _dirichlet,
    "multinomial": _multinomial,
}
"""Like `REDUCTIONS`, but each of the operation's results is a list."""
