"""Assembles terms into routines of instructions: hoisting, fusion and register allocation."""

from collections import Counter
from collections.abc import Iterable, Mapping
from itertools import chain
from operator import attrgetter
from typing import NamedTuple, TypeVar

import numpy as np

from ....compiler.gc import gc_paused
from ....compiler.ir.opcodes import BASIC_DRAWS
from ....compiler.ir.terms import Level, Term, dependencies
from ...numerics.vectors import LANES
from .frame import INSTRUCTION_WORDS, TILE_SIZE
from .instructions import CODES
from .interpreter import END

Name = TypeVar("Name")
Fusions = dict[Term, tuple[Term, ...]]
"""The sums that become fused multiply-adds, each with the two factors and the addend."""

_HOISTED = (Level.BATCH_ELEMENT, Level.STEP, Level.ANCESTOR)
_REDUCTIONS = ("sum", "max")
_DISCONTINUOUS = frozenset({"floor", "trunc", "round", "fmod", "lt", "le", "eq", "ne"})
_SIMPLE = frozenset({"add", "sub", "mul", "neg", "where", "maximum", "convert"})
_PRESERVE_TIES = _SIMPLE | {"truediv", "abs", "minimum"}
_COSTS = {"poisson": 100, "binomial": 100, "gamma": 100, "von_mises": 200, "lgamma": 30}
_CHEAPEST = _SIMPLE | {"lt", "le", "eq", "ne"}


class Assembly(NamedTuple):
    """Routines that share one register file.

    Attributes:
        code: The instructions, one in each row.
        starts: The row at which each routine starts. The routines `Level.BATCH_ELEMENT` and
            `Level.STEP` compute the terms that are hoisted out of all the others.
        registers: The size of the register file in bytes.
        cost: For each routine, roughly how many of the cheapest instructions would take as long.
    """

    code: np.ndarray
    starts: dict[object, int]
    registers: int
    cost: dict[object, int]

    def address(self, routine: object) -> int:
        """Return the address of a routine's first instruction."""
        return self.code.ctypes.data + self.starts[routine] * self.code.strides[0]


@gc_paused()
def assemble(routines: Mapping[Name, Iterable[Term]], repeated: Name | None = None) -> Assembly:
    """Assemble routines, each given by its side effects.

    `repeated` names a routine that runs many times for one tile of ancestors. Its terms that depend
    on the ancestors alone are hoisted into the routine `Level.ANCESTOR`.
    """
    needs = {name: dependencies(effects) for name, effects in routines.items()}
    fused = _fusions(list(dict.fromkeys(chain(*needs.values()))))
    hoisted: dict[Level, dict[Term, None]] = {level: {} for level in _HOISTED}
    own: dict[Name, list[Term]] = {name: [] for name in needs}
    for name, terms in needs.items():
        lowest = Level.DRAW if name == repeated else Level.ANCESTOR
        for term in _schedule(terms, fused):
            if term.level >= lowest:
                own[name].append(term)
            else:
                hoisted[term.level][term] = None

    registers = _RegisterAllocator()
    words: list[int] = []
    starts: dict[object, int] = {}
    cost: dict[object, int] = {}
    for routine, order in [*hoisted.items(), *own.items()]:
        starts[routine] = len(words) // INSTRUCTION_WORDS
        cost[routine] = sum(_cost(term) for term in order if term.varies)
        words += _encode(list(order), fused, registers, persistent=routine in hoisted)
    return Assembly(
        np.array(words, np.int32).reshape(-1, INSTRUCTION_WORDS), starts, registers.size, cost
    )


class _RegisterAllocator:
    """Allocates registers. It reuses the last one freed, which is the likeliest to be cached.

    Attributes:
        persistent: The offsets of the hoisted terms, which keep their registers in every routine.
    """

    def __init__(self) -> None:
        self.size = 0
        self.persistent: dict[Term, int] = {}
        self._free: dict[tuple[bool, bool], list[int]] = {
            (varies, is_f64): [] for varies in (False, True) for is_f64 in (False, True)
        }

    def allocate(self, term: Term) -> int:
        if free := self._free[term.varies, term.is_f64]:
            return free.pop()
        offset = self.size
        self.size += (TILE_SIZE if term.varies else LANES) * (8 if term.is_f64 else 4)
        return offset

    def free(self, term: Term, offset: int) -> None:
        self._free[term.varies, term.is_f64].append(offset)


def _encode(
    order: list[Term], fused: Fusions, registers: _RegisterAllocator, persistent: bool
) -> list[int]:
    """Return the words of one routine. Encode the `persistent` routines before the others."""
    offsets = registers.persistent if persistent else dict(registers.persistent)
    local = set() if persistent else set(order)
    last_user = {x: term for term in order for x in fused.get(term, term.operands)}
    words: list[int] = []
    for term in order:
        operands = fused.get(term, term.operands)
        code = CODES["fma" if term in fused else term.name, term.is_f64]
        offsets[term] = registers.allocate(term)
        sources = [0, 0, 0]
        varying = 8 if term.varies or term.name in _REDUCTIONS else 0
        for i, x in enumerate(operands):
            sources[i] = offsets[x]
            varying |= x.varies << i
            if last_user[x] is term and x in local:
                local.remove(x)
                registers.free(x, offsets[x])
        if term not in last_user and not persistent:
            registers.free(term, offsets[term])
        words += (code, offsets[term], *sources, varying, *term.detail)
    return words + [END] + [0] * (INSTRUCTION_WORDS - 1)


def _cost(term: Term) -> int:
    return _COSTS.get(term.name, (1 if term.name in _CHEAPEST else 5) << term.is_f64)


def _fusions(terms: list[Term]) -> Fusions:
    """Find the sums that can be fused with a product which nothing else uses."""
    uses = Counter(chain.from_iterable(term.operands for term in terms))
    sensitive = _rounding_sensitive(terms)
    fused: Fusions = {}
    for term in terms:
        if term.name == "add" and term not in sensitive:
            for x, other in (term.operands, term.operands[::-1]):
                if x.name == "mul" and uses[x] == 1 and x.level == term.level and x.varies:
                    fused[term] = (*x.operands, other)
    return fused


def _rounding_sensitive(terms: list[Term]) -> set[Term]:
    """Return the terms whose last bit may decide a floor or a comparison: `0.1 * count + -1 > 0`.

    They must not be fused, so that they round as in PyTorch: after the product and after the sum.
    """
    pending = [x for term in terms if term.name in _DISCONTINUOUS for x in term.operands]
    found: set[Term] = set()
    while pending:
        term = pending.pop()
        if term not in found and term.name in _PRESERVE_TIES and not _adds_noise(term):
            found.add(term)
            pending += term.operands
    return found


def _adds_noise(term: Term) -> bool:
    """Return whether a term adds continuous noise, so that an exact tie has probability zero."""
    factors = (factor for x in term.operands if x.name == "mul" for factor in x.operands)
    return term.name == "add" and any(x.name in BASIC_DRAWS for x in factors)


def _schedule(terms: list[Term], fused: Fusions) -> list[Term]:
    """Sort terms by rank, but each after its operands, and drop the fused products."""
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
