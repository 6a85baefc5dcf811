"""From terms to routines of instructions, with few registers."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .frame import BLOCK, LANES, WORDS
from .instructions import CODES
from .interpreter import END
from .terms import Level, Term

_OVER_THE_BLOCK = ("sum", "max")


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
    starts: dict[Any, int]
    registers: int
    cost: dict[Any, int]

    def address(self, routine: Any) -> int:
        """Where a routine starts in memory."""
        return self.code.ctypes.data + self.starts[routine] * self.code.strides[0]


def assemble(routines: Mapping[Any, Iterable[Term]], repeated: Any = None) -> Assembly:
    """The routines that have these effects.

    `repeated` names one that runs many times for a block of ancestors. What it needs of them alone
    becomes the routine `Level.ANCESTOR`.
    """
    needs = {name: needed(effects) for name, effects in routines.items()}
    fused = _fusions(dict.fromkeys(term for terms in needs.values() for term in terms))
    shared: dict[Any, dict[Term, None]] = {Level(level): {} for level in range(Level.DRAW)}
    orders: dict[Any, list[Term]] = {}
    for name, terms in needs.items():
        orders[name], own = [], Level.DRAW if name == repeated else Level.ANCESTOR
        for term in _ordered(terms, fused):
            if term.level >= own:
                orders[name].append(term)
            else:
                shared[term.level][term] = None
    orders = {level: list(terms) for level, terms in shared.items()} | orders

    file, rows, starts = _Registers(), list[list[int]](), {}
    lasting = file.places
    for name, order in orders.items():
        starts[name], hoisted = len(rows), name in shared
        last = {x: term for term in order for x in fused.get(term, term.operands)}
        local = set() if hoisted else set(order)
        file.places = lasting if hoisted else dict(lasting)
        for term in order:
            operands = fused.get(term, term.operands)
            places = [file.places[x] for x in operands] + [0] * (3 - len(operands))
            varying = sum(x.varies << i for i, x in enumerate(operands))
            varying += 8 * (term.varies or term.name in _OVER_THE_BLOCK)
            code = CODES["fma" if term in fused else term.name, term.wide]
            rows.append([code, file.take(term, hoisted), *places, varying, *term.detail])
            for x in dict.fromkeys([*operands, term]):
                if last.get(x, term) is term and x in local:
                    file.free(x)
        rows.append([END] + [0] * (WORDS - 1))
    cost = {name: sum(map(_cost, order)) for name, order in orders.items()}
    return Assembly(np.array(rows, dtype=np.int32), starts, file.size, cost)


class _Registers:
    """Hands out the register that was freed last, which is the likeliest to be in the cache."""

    def __init__(self) -> None:
        self.size, self.places = 0, dict[Term, int]()
        self._free: dict[int, list[int]] = {}

    def take(self, term: Term, for_good: bool) -> int:
        free = self._free.setdefault(_bytes(term), [])
        if free and not for_good:
            self.places[term] = free.pop()
        else:
            self.places[term] = self.size
            self.size += _bytes(term)
        return self.places[term]

    def free(self, term: Term) -> None:
        self._free[_bytes(term)].append(self.places[term])


def _bytes(term: Term) -> int:
    return (BLOCK if term.varies else LANES) * (8 if term.wide else 4)


def _cost(term: Term) -> int:
    dear = {"poisson": 100, "binomial": 100, "gamma": 100, "von_mises": 200, "lgamma": 30}
    plain = ("add", "sub", "mul", "neg", "where", "lt", "le", "eq", "ne", "maximum", "convert")
    return term.varies * dear.get(term.name, (1 if term.name in plain else 5) << term.wide)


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


def _fusions(terms: Iterable[Term]) -> dict[Term, tuple[Term, ...]]:
    """The operands of each sum that can take in a product which nothing else uses."""
    uses, fused = Counter(x for term in terms for x in term.operands), {}
    for term in terms:
        for x, other in (term.operands, term.operands[::-1]) if term.name == "add" else ():
            if x.name == "mul" and uses[x] == 1 and x.level == term.level and x.varies:
                fused[term] = (*x.operands, other)
    return fused


def _ordered(terms: list[Term], fused: dict[Term, tuple[Term, ...]]) -> list[Term]:
    """By rank, but each after its operands."""
    absorbed = {x for term, new in fused.items() for x in term.operands if x not in new}
    pending = sorted((x for x in terms if x not in absorbed), key=lambda x: x.rank)[::-1]
    done: dict[Term, None] = {}
    while pending:
        waiting = [x for x in fused.get(pending[-1], pending[-1].operands) if x not in done]
        if waiting:
            pending += waiting[::-1]
        else:
            done[pending.pop()] = None
    return list(done)
