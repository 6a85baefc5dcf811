"""Operations along the short dimensions of an event, unrolled into terms.

To add one, add a line to `REDUCTIONS` if it maps a list to a number, or else to `VECTOR_OPS`.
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

_Terms = list[Term]


def total(terms: Iterable[Term]) -> Term:
    """Return the sum of one or more terms."""
    return reduce(operator.add, terms)


def _largest(terms: _Terms) -> Term:
    return reduce(lambda a, b: a.maximum(b), terms)


def _smallest(terms: _Terms) -> Term:
    return reduce(lambda a, b: a.minimum(b), terms)


def _argmax(terms: _Terms) -> Term:
    """Return the index of the first maximum. NaN counts as the largest."""
    best = terms[0]
    position = best.builder.number(0, best.is_f64)
    for index, x in enumerate(terms[1:], 1):
        better = ~(x <= best) & best.eq(best)
        best = better.where(x, best)
        position = better.where(index, position)
    return position


def _log_sum_exp(terms: _Terms) -> Term:
    top = _largest(terms)
    top = abs(top).eq(math.inf).where(0, top)
    return total((x - top).exp() for x in terms).log() + top


def _norm(terms: _Terms, ord: float = 2) -> Term:
    sizes = [abs(x) for x in terms]
    if abs(ord) == math.inf:
        return _largest(sizes) if ord > 0 else _smallest(sizes)
    if ord == 0:
        return total(x.ne(0) for x in terms)

    def power(x: Term, exponent: float) -> Term:
        return FORMULAS["pow"](x, x.builder.number(exponent, x.is_f64))

    return power(total(power(x, ord) for x in sizes), 1 / ord)


def _mean(terms: _Terms) -> Term:
    return total(terms) / len(terms)


def _variance(terms: _Terms, correction: float | None = None) -> Term:
    mean = _mean(terms)
    degrees = max(len(terms) - (1 if correction is None else correction), 0)
    return total((x - mean) * (x - mean) for x in terms) / degrees


def _median(terms: _Terms) -> tuple[Term, Term]:
    """Return the median and its index: the lower of two middle values, or NaN if any is NaN."""
    values, positions = _sorted(terms)
    middle = (len(terms) - 1) // 2
    has_no_nan = values[-1].eq(values[-1])
    return has_no_nan.where(values[middle], values[-1]), has_no_nan.where(
        positions[middle], positions[-1]
    )


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": lambda terms: total(terms) if terms else 0,
    "nansum": lambda terms: total(x.ne(x).where(0, x) for x in terms),
    "mean": _mean,
    "prod": lambda terms: math.prod(terms),
    "amax": _largest,
    "amin": _smallest,
    "argmax": _argmax,
    "argmin": lambda terms: _argmax([-x for x in terms]),
    "max": lambda terms: (_largest(terms), _argmax(terms)),
    "min": lambda terms: (_smallest(terms), _argmax([-x for x in terms])),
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
"""Each takes a list of terms and, by name, any of the operation's arguments that it needs."""


def _softmax(terms: _Terms) -> _Terms:
    top = _largest(terms)
    exponentials = [(x - top).exp() for x in terms]
    normaliser = total(exponentials)
    return [x / normaliser for x in exponentials]


def _log_softmax(terms: _Terms) -> _Terms:
    top = _largest(terms)
    normaliser = total((x - top).exp() for x in terms).log()
    return [x - top - normaliser for x in terms]


def _sorted(terms: _Terms, descending: bool = False) -> tuple[_Terms, list[Operand]]:
    """Return the sorted values and their indices, by a stable odd-even transposition sort.

    NaN counts as the largest.
    """
    values = list(terms)
    positions = list[Operand](range(len(terms)))
    for round_index in range(len(terms)):
        for i in range(round_index % 2, len(terms) - 1, 2):
            low, high = (values[i + 1], values[i]) if descending else values[i : i + 2]
            swap = ~(low <= high) & high.eq(high)
            values[i : i + 2] = _exchanged(swap, *values[i : i + 2])
            positions[i : i + 2] = _exchanged(swap, *positions[i : i + 2])
    return values, positions


def _exchanged(swap: Term, first: Operand, second: Operand) -> _Terms:
    return [swap.where(second, first), swap.where(first, second)]


def _running_extreme(terms: _Terms, sign: int) -> tuple[_Terms, list[Operand]]:
    """Return the running maximum, or minimum if `sign` is -1, and its last index. A NaN stays."""
    values = [terms[0]]
    positions: list[Operand] = [0]
    for index, x in enumerate(terms[1:], 1):
        better = (x * sign >= values[-1] * sign) | x.ne(x)
        values.append(better.where(x, values[-1]))
        positions.append(better.where(index, positions[-1]))
    return values, positions


def _top_k(terms: _Terms, k: int, largest: bool = True) -> tuple[_Terms, list[Operand]]:
    values, positions = _sorted(terms, largest)
    return values[:k], positions[:k]


def _dirichlet(shapes: _Terms) -> _Terms:
    draws = [gamma(x.builder, True, x) for x in shapes]
    least, most = (2.0**-1022, 1 - 2.0**-53) if shapes[0].is_f64 else (2.0**-126, 1 - 2.0**-24)
    normaliser = total(draws)
    return [(x / normaliser).maximum(least).minimum(most) for x in draws]


def are_valid_weights(weights: _Terms) -> Term:
    """Return whether `multinomial` accepts these weights."""
    top = _largest(weights)
    return (_smallest(weights) >= 0) & (top > 0) & (top < math.inf)


def _multinomial(weights: _Terms, num_samples: int, replacement: bool = False) -> _Terms:
    """Draw labels by inversion. Without replacement, labels with no weight come last."""
    weights = [x.to(True) for x in weights]
    if not replacement and num_samples > 1:
        weights = [x.maximum(2.0**-1000) for x in weights]
    labels = []
    for _ in range(num_samples):
        *ends, normaliser = accumulate(weights)
        point = normaliser.builder.draw("uniform", True) * normaliser
        labels.append(sum((end <= point for end in ends), point.builder.number(0, True)))
        if not replacement:
            weights = [labels[-1].eq(index).where(0, x) for index, x in enumerate(weights)]
    return labels


VECTOR_OPS: dict[str, Callable[..., Any]] = {
    "cumsum": lambda terms: [*accumulate(terms)],
    "cumprod": lambda terms: [*accumulate(terms, operator.mul)],
    "logcumsumexp": lambda terms: [*accumulate(terms, log_add_exp)],
    "cummax": lambda terms: _running_extreme(terms, 1),
    "cummin": lambda terms: _running_extreme(terms, -1),
    "_softmax": _softmax,
    "_log_softmax": _log_softmax,
    "sort": _sorted,
    "topk": _top_k,
    "_sample_dirichlet": _dirichlet,
    "multinomial": _multinomial,
}
"""Like `REDUCTIONS`, but each of the operation's results is a list."""
