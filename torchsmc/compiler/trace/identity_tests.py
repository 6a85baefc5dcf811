"""Detects `is` and `type` applied to `step.t`, or to a number that is computed from it.

In a trace such a number is a stand-in. It sees every operator and conversion, but Python answers
`(step.t == 7) is True` and `type(step.t) is int` without asking it. So the user's bytecode is
searched for those tests, and the frames of a traced call show whether a stand-in can reach one.
"""

import dis
import math
from collections import ChainMap
from collections.abc import Iterator
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType, ModuleType

from ...tensors.pytree import find_instances
from .symbolic_numbers import TracedNumber

_BUILT_INS = ("type", "id")
_OPERATORS = ("is_", "is_not")
_LOADS_OF_GLOBALS = ("LOAD_GLOBAL", "LOAD_NAME")
_LOADS_OF_VARIABLES = (*_LOADS_OF_GLOBALS, "LOAD_FAST", "LOAD_DEREF", "STORE_FAST_LOAD_FAST")


def is_stand_in_tested(frame: FrameType) -> bool:
    """Return whether an identity test in a frame reads a variable that holds a stand-in."""
    variables = ChainMap(frame.f_locals, frame.f_globals)
    values = [variables.get(name) for name in tested_variables(frame.f_code)]
    owners = (x for x in values if not issubclass(type(x), TracedNumber | ModuleType | type))
    attributes = [getattr(x, "__dict__", None) for x in owners]
    return bool(find_instances([values, attributes], TracedNumber))


@lru_cache(1024)
def tested_variables(code: CodeType) -> frozenset[str]:
    """Return the variables that are read by an operand of an identity test in `code`."""
    instructions = list(dis.get_instructions(code))
    names: set[str] = set()
    for test in _identity_tests(instructions):
        operands = [x for x in instructions if _lies_in(x, test)]
        is_pattern = all(x.opname == "LOAD_CONST" or _span(x) == _span(test) for x in operands)
        # The subject of `case True:` lies elsewhere in the function.
        names.update(_variables(instructions if is_pattern else operands))
    return frozenset(names)


def _identity_tests(instructions: list[dis.Instruction]) -> Iterator[dis.Instruction]:
    """Yield each `is`, other than `is None`, and each call of a function that does the like."""
    for index, (before, instruction) in enumerate(pairwise(instructions), 1):
        is_after_none = before.opname == "LOAD_CONST" and before.argval is None
        if instruction.opname == "IS_OP" and not is_after_none:
            yield instruction
        is_built_in = instruction.opname in _LOADS_OF_GLOBALS and instruction.argval in _BUILT_INS
        if is_built_in or (instruction.opcode in dis.hasname and instruction.argval in _OPERATORS):
            calls = (x for x in instructions[index:] if x.opname == "CALL")
            yield from (x for x in calls if _span(x)[0] == _span(instruction)[0])


def _variables(instructions: list[dis.Instruction]) -> Iterator[str]:
    """Yield the variables that are loaded, unless only to get at `step.inputs`."""
    for load, following in pairwise(instructions):
        if load.opname.startswith(_LOADS_OF_VARIABLES) and following.argval != "inputs":
            yield from load.argval if isinstance(load.argval, tuple) else [load.argval]


def _lies_in(inner: dis.Instruction, outer: dis.Instruction) -> bool:
    (start, end), (outer_start, outer_end) = _span(inner), _span(outer)
    return outer_start <= start and end <= outer_end


def _span(instruction: dis.Instruction) -> tuple[tuple[float, float], tuple[float, float]]:
    """Return the line and column at which the source of an instruction starts, and ends."""
    line, end_line, column, end_column = instruction.positions or (None,) * 4
    return (line or 0, column or 0), (end_line or 0, end_column or math.inf)
