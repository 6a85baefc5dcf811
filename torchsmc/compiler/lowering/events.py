"""Operations along the short dimensions of an event, written out term by term.

To add one, add a line to `REDUCTIONS` if it gives a number for a list, or else to `SWEEPS`.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from itertools import accumulate
from typing import Any

from ..machine.terms import Term
from .formulas import FORMULAS, gamma, log_add_exp

Terms = list[Term]


def total(terms: Any) -> Any:
    """The sum, which is 0 for none."""
    return reduce(operator.add, terms, 0)


def _largest(terms: Terms) -> Term:
    return reduce(lambda a, b: a.maximum(b), terms)


def _smallest(terms: Terms) -> Term:
    return reduce(lambda a, b: a.minimum(b), terms)


def _place_of_largest(terms: Terms) -> Term:
    """The first, where NaN is the largest."""
    best, place = terms[0], terms[0].sheet.number(0, terms[0].wide)
    for index, x in enumerate(terms[1:], 1):
        better = ~(x <= best) & best.eq(best)
        best, place = better.where(x, best), better.where(index, place)
    return place


def _log_sum_exp(terms: Terms) -> Term:
    top = _largest(terms)
    top = abs(top).eq(math.inf).where(0, top)
    return total((x - top).exp() for x in terms).log() + top


def _norm(terms: Terms, ord: Any = 2) -> Term:
    sizes = [abs(x) for x in terms]
    if abs(ord) == math.inf:
        return _largest(sizes) if ord > 0 else _smallest(sizes)
    if ord == 0:
        return total(x.ne(0) for x in terms)
    power, number = FORMULAS["pow"], lambda value: sizes[0].sheet.number(value, sizes[0].wide)
    return power(total(power(x, number(ord)) for x in sizes), number(1 / ord))


def _mean(terms: Terms) -> Term:
    return total(terms) / len(terms)


def _variance(terms: Terms, correction: Any = None) -> Term:
    mean = _mean(terms)
    return total((x - mean) * (x - mean) for x in terms) / (
        len(terms) - (1 if correction is None else correction)
    )


def _median(terms: Terms) -> tuple[Term, Any]:
    """The lower of two middle ones, or NaN if any is."""
    (values, places), middle = _sorted(terms), (len(terms) - 1) // 2
    sound = values[-1].eq(values[-1])
    return sound.where(values[middle], values[-1]), sound.where(places[middle], places[-1])


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": total,
    "nansum": lambda terms: total(x.ne(x).where(0, x) for x in terms),
    "mean": _mean,
    "prod": math.prod,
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
    whole = _log_sum_exp(terms)
    return [x - whole for x in terms]


def _sorted(terms: Terms, descending: bool = False) -> tuple[Terms, list[Any]]:
    """By exchanging neighbours, which is stable. NaN is the largest."""
    values, places = list(terms), list[Any](range(len(terms)))
    for sweep in range(len(terms)):
        for i in range(sweep % 2, len(terms) - 1, 2):
            low, high = (values[i + 1], values[i]) if descending else values[i : i + 2]
            swap = ~(low <= high) & high.eq(high)
            for row in (values, places):
                row[i : i + 2] = swap.where(row[i + 1], row[i]), swap.where(row[i], row[i + 1])
    return values, places


def _records(terms: Terms, sign: int) -> tuple[Terms, list[Any]]:
    """The extreme so far, and its last place. A NaN stays."""
    values, places = [terms[0]], list[Any]([0])
    for index, x in enumerate(terms[1:], 1):
        better = (x * sign >= values[-1] * sign) | x.ne(x)
        values.append(better.where(x, values[-1]))
        places.append(better.where(index, places[-1]))
    return values, places


def _top(terms: Terms, k: int, largest: bool = True) -> tuple[Terms, list[Any]]:
    values, places = _sorted(terms, largest)
    return values[:k], places[:k]


def _dirichlet(shapes: Terms) -> Terms:
    draws, wide = [gamma(x.sheet, True, x) for x in shapes], shapes[0].wide
    least, most = (2.0**-1022, 1 - 2.0**-53) if wide else (2.0**-126, 1 - 2.0**-24)
    whole = total(draws)
    return [(x / whole).maximum(least).minimum(most) for x in draws]


def _multinomial(weights: Terms, num_samples: int, replacement: bool = False) -> Terms:
    """A label is NaN if a weight is, or is negative."""
    weights, labels = [(x < 0).where(math.nan, x).to(True) for x in weights], []
    for _ in range(num_samples):
        *ends, whole = accumulate(weights)
        point = whole.sheet.draw("uniform", True) * whole
        labels.append((whole > 0).where(total(end <= point for end in ends), math.nan))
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
