"""Reverse-mode differentiation of terms.

At a kink the slope is that of one side, the same for every instruction, so that a smooth formula
which is written in pieces still gets its true derivative there.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence

from .rules.special import polygamma
from .terms import Operand, Term, TermBuilder

_STOP = (0, 1)  # The detail by which a stop differs from any other `maximum`.

Slopes = Callable[..., Sequence[Operand | None]]


def stop_gradient(x: Term) -> Term:
    """The same number, through which no gradient passes."""
    return x if x.number is not None else x.builder.make("maximum", x.is_f64, x, x, detail=_STOP)


def _one_or_other(first: Term) -> tuple[Term, Term]:
    return first, ~first


def _sign(x: Term) -> Term:
    return (x < 0).where(-1, 1)


def _of_power(result: Term, x: Term, y: Term) -> tuple[Term, Term]:
    """A root of zero has no slope, as under `laws.unused`."""
    is_flat = y.eq(0) | (x.eq(0) & (y < 1))
    return is_flat.where(0, y * x.pow(y - 1)), x.eq(0).where(0, result * x.log())


def _bell(x: Term) -> Term:
    return (-x * x).exp() * (2 / math.sqrt(math.pi))


_SLOPES: dict[str, Slopes] = {
    "mul": lambda _, a, b: (b, a),
    "truediv": lambda result, a, b: (1 / b, -result / b),
    "abs": lambda _, x: (_sign(x),),
    "maximum": lambda _, a, b: _one_or_other(a >= b),
    "minimum": lambda _, a, b: _one_or_other(a < b),
    "copysign": lambda _, a, b: (_sign(a) * a.builder.number(1, a.is_f64).copysign(b), None),
    "sqrt": lambda result, _: (result.eq(0).where(0, 0.5 / result),),
    "exp": lambda result, _: (result,),
    "expm1": lambda _, x: (x.exp(),),
    "log": lambda _, x: (1 / x,),
    "log1p": lambda _, x: (1 / (1 + x),),
    "pow": _of_power,
    "tanh": lambda result, _: (1 - result * result,),
    "sin": lambda _, x: (x.cos(),),
    "cos": lambda _, x: (-x.sin(),),
    "atan2": lambda _, y, x: (x / (x * x + y * y), -y / (x * x + y * y)),
    "lgamma": lambda _, x: (polygamma(0, x),),
    "erf": lambda _, x: (_bell(x),),
    "erfc": lambda _, x: (-_bell(x),),
    "fmod": lambda _, a, b: (1, -(a / b).trunc()),
}
"""From the result and the operands, the derivative in each operand."""

_PASSES: dict[str, Slopes] = {
    "add": lambda adjoint, *_: (adjoint, adjoint),
    "sub": lambda adjoint, *_: (adjoint, -adjoint),
    "neg": lambda adjoint, *_: (-adjoint,),
    "convert": lambda adjoint, *_: (adjoint,),
    "where": lambda adjoint, mask, *_: (None, mask.where(adjoint, 0), mask.where(0, adjoint)),
}
"""Those that only hand an adjoint on: from it and the operands, what each operand gets.

Any instruction in neither table is constant in pieces, as a comparison is.
"""


def backpropagate(
    builder: TermBuilder, seeds: Iterable[tuple[Term, Term]], sources: Collection[Term]
) -> dict[Term, Term]:
    """The adjoint of each of `sources` that has one, given outputs and their adjoints.

    That of a term which a block's particles share is summed over them. An adjoint of zero stays
    zero whatever it is multiplied by, so a value that is not used cannot spoil a gradient.
    """
    active = _active(builder, sources)
    received: dict[Term, list[Term]] = defaultdict(list)
    for output, adjoint in seeds:
        received[output].append(adjoint.to(output.is_f64))
    found = {}
    for term in reversed(active):
        if term not in received:
            continue
        builder.rank += 1
        adjoint = _total(term, received.pop(term))
        if term in sources:
            found[term] = adjoint
            continue
        for operand, share in zip(term.operands, _shares(term, adjoint), strict=True):
            if share is not None and operand in active:
                received[operand].append(builder.number(share, operand.is_f64))
    return found


def _active(builder: TermBuilder, sources: Collection[Term]) -> dict[Term, None]:
    """The terms that vary smoothly with a source, each after its operands."""
    active: dict[Term, None] = {}
    for term in builder.terms.values():
        passes = (term.name in _SLOPES or term.name in _PASSES) and term.detail != _STOP
        if term in sources or (passes and any(x in active for x in term.operands)):
            active[term] = None
    return active


def _total(term: Term, shares: list[Term]) -> Term:
    own = [x for x in shares if x.varies]
    common = [x for x in shares if not x.varies]
    if own and not term.varies:
        own = [sum(own[1:], own[0]).across("sum")]
    first, *others = own + common
    return sum(others, first)


def _shares(term: Term, adjoint: Term) -> Sequence[Operand | None]:
    if term.name in _PASSES:
        return _PASSES[term.name](adjoint, *term.operands)
    slopes = _SLOPES[term.name](term, *term.operands)
    is_unused = adjoint.eq(0)
    return [None if x is None else is_unused.where(0, adjoint * x) for x in slopes]
