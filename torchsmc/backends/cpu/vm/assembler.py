"""From terms to routines of instructions, with few registers."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np

from ....compiler.gc import gc_paused
from ....compiler.ir.terms import NOISES, Level, Term
from .frame import BLOCK, INSTRUCTION_WORDS, LANES
from .instructions import CODES
from .interpreter import END

Name = TypeVar("Name")
Fusions = dict[Term, tuple[Term, ...]]
"""The sums that take in a product, each with the product's factors and its own other operand."""

_HOISTED = (Level.MEMBER, Level.STEP, Level.ANCESTOR)
_OVER_THE_BLOCK = ("sum", "max")
_JUMPS = frozenset({"floor", "trunc", "round", "fmod", "lt", "le", "eq", "ne"})
_SIMPLE = frozenset({"add", "sub", "mul", "neg", "where", "maximum", "convert"})
_KEEP_TIES = _SIMPLE | {"truediv", "abs", "minimum"}
_COSTS = {"poisson": 100, "binomial": 100, "gamma": 100, "von_mises": 200, "lgamma": 30}
_CHEAPEST = _SIMPLE | {"lt", "le", "eq", "ne"}


class Assembly(NamedTuple):
    """Routines that share a file of registers.

    Attributes:
        code: The instructions, a row each.
        starts: The row at which each routine starts. `Level.MEMBER` and `Level.STEP` name the
            routines that work out what all the others need at those levels.
        registers: The size of the file in bytes.
        cost: By routine, a rough count of the simplest instructions that would take as long.
    """

    code: np.ndarray
    starts: dict[object, int]
    registers: int
    cost: dict[object, int]

    def address(self, routine: object) -> int:
        """Where a routine starts in memory."""
        return self.code.ctypes.data + self.starts[routine] * self.code.strides[0]


@gc_paused()
def assemble(routines: Mapping[Name, Iterable[Term]], repeated: Name | None = None) -> Assembly:
    """The routines that have these effects.

    `repeated` names one that runs many times for a block of ancestors. What it needs of them alone
    becomes the routine `Level.ANCESTOR`.
    """
    needs = {name: needed(effects) for name, effects in routines.items()}
    fused = _fusions(list(dict.fromkeys(chain(*needs.values()))))
    shared: dict[Level, dict[Term, None]] = {level: {} for level in _HOISTED}
    own: dict[Name, list[Term]] = {name: [] for name in needs}
    for name, terms in needs.items():
        lowest = Level.DRAW if name == repeated else Level.ANCESTOR
        for term in _ordered(terms, fused):
            if term.level >= lowest:
                own[name].append(term)
            else:
                shared[term.level][term] = None

    file = _Registers()
    words: list[int] = []
    starts: dict[object, int] = {}
    cost: dict[object, int] = {}
    for routine, order in [*shared.items(), *own.items()]:
        starts[routine] = len(words) // INSTRUCTION_WORDS
        cost[routine] = sum(_cost(term) for term in order if term.varies)
        words += _encoded(list(order), fused, file, lasting=routine in shared)
    return Assembly(
        np.array(words, np.int32).reshape(-1, INSTRUCTION_WORDS), starts, file.size, cost
    )


def needed(effects: Iterable[Term]) -> list[Term]:
    """These terms, and all that they are made of."""
    found = list(dict.fromkeys(effects))
    seen = set(found)
    for term in found:
        for x in term.operands:
            if x not in seen:
                seen.add(x)
                found.append(x)
    return found


class _Registers:
    """Hands out the register that was freed last, which is the likeliest to be in the cache.

    Attributes:
        lasting: The places of the terms that keep their registers for every routine.
    """

    def __init__(self) -> None:
        self.size = 0
        self.lasting: dict[Term, int] = {}
        self._free: dict[tuple[bool, bool], list[int]] = {
            (varies, is_f64): [] for varies in (False, True) for is_f64 in (False, True)
        }

    def take(self, term: Term) -> int:
        if free := self._free[term.varies, term.is_f64]:
            return free.pop()
        place = self.size
        self.size += (BLOCK if term.varies else LANES) * (8 if term.is_f64 else 4)
        return place

    def free(self, term: Term, place: int) -> None:
        self._free[term.varies, term.is_f64].append(place)


def _encoded(order: list[Term], fused: Fusions, file: _Registers, lasting: bool) -> list[int]:
    """The words of one routine. Those whose results are `lasting` must come before the others."""
    places = file.lasting if lasting else dict(file.lasting)
    local = set() if lasting else set(order)
    last_user = {x: term for term in order for x in fused.get(term, term.operands)}
    words: list[int] = []
    for term in order:
        operands = fused.get(term, term.operands)
        code = CODES["fma" if term in fused else term.name, term.is_f64]
        places[term] = file.take(term)
        sources = [0, 0, 0]
        varying = 8 if term.varies or term.name in _OVER_THE_BLOCK else 0
        for i, x in enumerate(operands):
            sources[i] = places[x]
            varying |= x.varies << i
            if last_user[x] is term and x in local:
                local.remove(x)
                file.free(x, places[x])
        if term not in last_user and not lasting:
            file.free(term, places[term])
        words += (code, places[term], *sources, varying, *term.detail)
    return words + [END] + [0] * (INSTRUCTION_WORDS - 1)


def _cost(term: Term) -> int:
    return _COSTS.get(term.name, (1 if term.name in _CHEAPEST else 5) << term.is_f64)


def _fusions(terms: list[Term]) -> Fusions:
    """A sum can take in a product which nothing else uses."""
    uses = Counter(chain.from_iterable(term.operands for term in terms))
    tied = _before_jumps(terms)
    fused: Fusions = {}
    for term in terms:
        if term.name == "add" and term not in tied:
            for x, other in (term.operands, term.operands[::-1]):
                if x.name == "mul" and uses[x] == 1 and x.level == term.level and x.varies:
                    fused[term] = (*x.operands, other)
    return fused


def _before_jumps(terms: list[Term]) -> set[Term]:
    """The terms whose last bit may decide a floor or a comparison, as in `0.1 * count + -1 > 0`.

    They must round as PyTorch does, after the product and again after the sum.
    """
    pending = [x for term in terms if term.name in _JUMPS for x in term.operands]
    found: set[Term] = set()
    while pending:
        term = pending.pop()
        if term not in found and term.name in _KEEP_TIES and not _adds_noise(term):
            found.add(term)
            pending += term.operands
    return found


def _adds_noise(term: Term) -> bool:
    """Then it lands on no particular number."""
    factors = (factor for x in term.operands if x.name == "mul" for factor in x.operands)
    return term.name == "add" and any(x.name in NOISES for x in factors)


def _ordered(terms: list[Term], fused: Fusions) -> list[Term]:
    """By rank, but each after its operands."""
    absorbed = {x for term, new in fused.items() for x in term.operands if x not in new}
    pending = sorted((x for x in terms if x not in absorbed), key=attrgetter("rank"))[::-1]
    done: dict[Term, None] = {}
    while pending:
        term = pending[-1]
        for x in fused.get(term, term.operands):
            if x not in done:
                pending.append(x)
                break
        else:
            done[pending.pop()] = None
    return list(done)
