"""Prints the terms of one kind of step as straight-line C for one particle.

Only the model's part of the phases is printed: the new state, its log weight and the error flags.
The sums over particles are in `kernel/weights.cuh`.
"""

from typing import NamedTuple

from ...compiler.ir import step_layout
from ...compiler.ir.segments import CONSTANTS, NEW, OLD, SCRATCH, STEP_INPUTS, WORK
from ...compiler.ir.terms import Level, Term, dependencies
from ..numerics.rejection import REJECTION
from .c_text import float_literal, float_type

_SHORT_FUNCTIONS = ("copysign", "sqrt", "floor", "trunc")
_LONG_FUNCTIONS = (
    *("fmod", "atan2", "exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "lgamma"),
    *("erf", "erfc"),
)

# In the C of each operation, `{0}` is an operand, and `{slot}` a column, a slot or a draw's number.
# `n` is the particle or candidate, `ancestor` its ancestor, and `place` where to store it.
EXPRESSIONS = {
    **{name: name + "({operands})" for name in _SHORT_FUNCTIONS},
    **{name: f"call_{name}({{operands}})" for name in _LONG_FUNCTIONS},
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "truediv": "{0} / {1}",
    "pow": "power({0}, {1})",
    "neg": "-{0}",
    "abs": "fabs({0})",
    "round": "rint({0})",
    "lt": "{0} < {1}",
    "le": "{0} <= {1}",
    "eq": "{0} == {1}",
    "ne": "{0} != {1}",
    "maximum": "{0} < {1} || {1} != {1} ? {1} : {0}",
    "minimum": "{0} > {1} || {1} != {1} ? {1} : {0}",
    "where": "{0} != 0 ? {1} : {2}",
    "convert": "{0}",
    "uniform": "uniform{bits}(state_of(seed, {slot}, n))",
    "normal": "normal<{type}>(seed, {slot}, n)",
    "rqmc_normal": "rqmc_normal<{type}>(seed, {slot}, n)",
    **{
        name: f"draw<attempt_{name}>(state_of(seed, {{slot}}, n), {{operands}})"
        for name in REJECTION
    },
    "index": "n",
    "read": "inherited",  # The one scalar that a move reads.
    "fetch": "{segment}[step.table[{slot}]]",
    "lookup": "{segment}[step.table[{slot}] + (i64){0}]",
    # A move loads a weight only if the particle is its own ancestor.
    **dict.fromkeys(("load", "gather"), "{segment}<{type}>({slot})[ancestor]"),
}
STATEMENTS = {
    "store": "if (place >= 0) {segment}<{type}>({slot})[place] = {0}",
    "flag": "if ({0} != 0) raise_flag({slot})",
    "flag_nan": "if ({0} != {0}) raise_flag({slot})",
}
_SEGMENTS = {
    CONSTANTS: "step.constants",
    STEP_INPUTS: "step.inputs",
    OLD: "old_column",
    NEW: "new_column",
    WORK: "work_column",
}
_RESULTS = {
    step_layout.MOVE: (NEW, step_layout.LOG_WEIGHTS),
    step_layout.LOOK_AHEAD: (WORK, step_layout.LOG_LOOKAHEAD),
}
"""The phases that are printed, and the column whose value each returns in place of storing it."""


class Routines(NamedTuple):
    """The C of one kind of step.

    Attributes:
        bodies: The statements of each phase. Those of `Level.BATCH_ELEMENT` and `Level.STEP` put
            the terms that all particles share in shared memory.
        num_hoisted: How many terms they put there.
        num_terms: How many terms there are in all.
        samplers: The names of the rejection samplers that are called.
    """

    bodies: tuple[tuple[int, str], ...]
    num_hoisted: int
    num_terms: int
    samplers: frozenset[str]


def print_routines(phases: dict[int, list[Term]], repeated: int | None) -> Routines:
    """Return the C of a step's phases. It is the same whichever phase is `repeated`."""
    members: dict[int, set[Term]] = {Level.BATCH_ELEMENT: set(), Level.STEP: set()}
    for phase in sorted(_RESULTS.keys() & phases.keys()):
        members[phase] = set()
        for term in dependencies(filter(_is_printed, phases[phase])):
            if term.number is None:
                members[term.level if term.level <= Level.STEP else phase].add(term)

    # The builder has the terms in the model's order, each after its operands.
    in_order = phases[step_layout.MOVE][0].builder.terms.values()
    routines = {name: [x for x in in_order if x in terms] for name, terms in members.items()}
    hoisted: dict[Term, str] = {}
    for name, terms in routines.items():
        for x in (x for term in terms for x in term.operands):
            if x.number is None and x not in members[name]:
                hoisted.setdefault(x, f"hoisted[{len(hoisted)}].f{64 if x.is_f64 else 32}")
    bodies = [(name, _body(x, hoisted, _RESULTS.get(name))) for name, x in routines.items()]
    names = [term.name for terms in routines.values() for term in terms]
    return Routines(tuple(bodies), len(hoisted), len(names), frozenset(REJECTION.keys() & names))


def _is_printed(effect: Term) -> bool:
    """Return whether a side effect belongs to one particle, and not to the sums over a tile."""
    return effect.name in STATEMENTS and effect.detail[0] != SCRATCH


def _body(terms: list[Term], hoisted: dict[Term, str], result: tuple[int, int] | None) -> str:
    """Return the statements that compute these terms, and return the one stored at `result`."""
    names = hoisted | {term: f"v{number}" for number, term in enumerate(terms)}
    lines = []
    ending = "return"
    for term in terms:
        operands = [
            names[x] if x.number is None else float_literal(x.number, x.is_f64)
            for x in term.operands
        ]
        kind = float_type(term.is_f64)
        text = (STATEMENTS.get(term.name) or EXPRESSIONS[term.name]).format(
            *operands,
            operands=", ".join(operands),
            type=kind,
            bits=64 if term.is_f64 else 32,
            segment=_SEGMENTS.get(term.detail[0]),
            slot=term.detail[1],
        )
        if term.name == "store" and term.detail == result:
            ending = f"return {operands[0]}"
        else:
            lines.append(text if term.name in STATEMENTS else f"{kind} {names[term]} = {text}")
        if term in hoisted:
            lines.append(f"{hoisted[term]} = {names[term]}")
    return "".join(f"    {line};\n" for line in [*lines, ending])
