"""Reverse-mode automatic differentiation of terms.

At a kink the derivative is that of one side, the same side for every operation, so that a smooth
formula which is written in pieces still gets its true derivative there.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

from .rules.special import polygamma
from .terms import STOPS_GRADIENT, Operand, Term, TermBuilder

_Rule = Callable[..., Sequence[Operand | None]]


def _indicators(first: Term) -> tuple[Term, Term]:
    return first, ~first


def _sign(x: Term) -> Term:
    return (x < 0).where(-1, 1)


def _power_derivatives(result: Term, x: Term, y: Term) -> tuple[Term, Term]:
    """Return the partial derivatives of x^y. A root has derivative 0 at zero, as in `safe_grad`."""
    is_flat = y.eq(0) | (x.eq(0) & (y < 1))
    return is_flat.where(0, y * x.pow(y - 1)), x.eq(0).where(0, result * x.log())


def _erf_derivative(x: Term) -> Term:
    return (-x * x).exp() * (2 / math.sqrt(math.pi))


_DERIVATIVES: dict[str, _Rule] = {
    "mul": lambda _, a, b: (b, a),
    "truediv": lambda result, a, b: (1 / b, -result / b),
    "abs": lambda _, x: (_sign(x),),
    "maximum": lambda _, a, b: _indicators(a >= b),
    "minimum": lambda _, a, b: _indicators(a < b),
    "copysign": lambda _, a, b: (_sign(a) * a.builder.number(1, a.is_f64).copysign(b), None),
    "sqrt": lambda result, _: (result.eq(0).where(0, 0.5 / result),),
    "exp": lambda result, _: (result,),
    "expm1": lambda _, x: (x.exp(),),
    "log": lambda _, x: (1 / x,),
    "log1p": lambda _, x: (1 / (1 + x),),
    "pow": _power_derivatives,
    "tanh": lambda result, _: (1 - result * result,),
    "sin": lambda _, x: (x.cos(),),
    "cos": lambda _, x: (-x.sin(),),
    "atan2": lambda _, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "lgamma": lambda _, x: (polygamma(0, x),),
    "erf": lambda _, x: (_erf_derivative(x),),
    "erfc": lambda _, x: (-_erf_derivative(x),),
    "fmod": lambda _, a, b: (1, -(a / b).trunc()),
}
"""For each operation, its partial derivatives as a function of its result and operands."""

_ADJOINT_ROUTES: dict[str, _Rule] = {
    "add": lambda adjoint, *_: (adjoint, adjoint),
    "sub": lambda adjoint, *_: (adjoint, -adjoint),
    "neg": lambda adjoint, *_: (-adjoint,),
    "convert": lambda adjoint, *_: (adjoint,),
    "where": lambda adjoint, mask, *_: (None, mask.where(adjoint, 0), mask.where(0, adjoint)),
}
"""For the operations that only route an adjoint: each operand's share, given it and the operands.

An operation in neither table is piecewise constant, as a comparison is.
"""


def backpropagate(
    builder: TermBuilder, seeds: Iterable[tuple[Term, Term]], sources: Collection[Term]
) -> dict[Term, Term]:
    """Return the adjoint of each of `sources` that has one.

    `seeds` pairs each output with its adjoint. The adjoint of a term that a tile's particles share
    is summed over them. An adjoint of zero stays zero whatever it is multiplied by, so an unused
    NaN or infinity cannot spoil a gradient.
    """
    active = _active(builder, sources)
    received: dict[Term, list[Term]] = defaultdict(list)
    for output, adjoint in seeds:
        received[output].append(adjoint.to(output.is_f64))
    adjoints = {}
    for term in reversed(active):
        if term not in received:
            continue
        builder.rank += 1
        adjoint = _sum_contributions(term, received.pop(term))
        if term in sources:
            adjoints[term] = adjoint
            continue
        for operand, contribution in zip(term.operands, _contributions(term, adjoint), strict=True):
            if contribution is not None and operand in active:
                received[operand].append(builder.number(contribution, operand.is_f64))
    return adjoints


def _active(builder: TermBuilder, sources: Collection[Term]) -> dict[Term, None]:
    """Return the terms that depend differentiably on a source, each after its operands."""
    active: dict[Term, None] = {}
    for term in builder.terms.values():
        is_differentiable = (
            term.name in _DERIVATIVES or term.name in _ADJOINT_ROUTES
        ) and term.detail != STOPS_GRADIENT
        if term in sources or (is_differentiable and any(x in active for x in term.operands)):
            active[term] = None
    return active


def _sum_contributions(term: Term, contributions: list[Term]) -> Term:
    """Sum the contributions to a term's adjoint, over the tile too if the term is shared."""
    per_particle = [x for x in contributions if x.varies]
    shared = [x for x in contributions if not x.varies]
    if per_particle and not term.varies:
        per_particle = [sum(per_particle[1:], per_particle[0]).reduce_tile("sum")]
    first, *others = per_particle + shared
    return sum(others, first)


def _contributions(term: Term, adjoint: Term) -> Sequence[Operand | None]:
    """Return what a term's adjoint contributes to that of each operand."""
    if term.name in _ADJOINT_ROUTES:
        return _ADJOINT_ROUTES[term.name](adjoint, *term.operands)
    derivatives = _DERIVATIVES[term.name](term, *term.operands)
    is_unused = adjoint.eq(0)
    return [None if x is None else is_unused.where(0, adjoint * x) for x in derivatives]
