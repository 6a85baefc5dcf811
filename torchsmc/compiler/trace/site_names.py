"""Recognises text that is made of `step.t` only to name a Pyro site, as `f"x_{step.t}"` is.

Such a name stands for the same site at every step, so the trace holds for all of them. A string
cannot record what is done with it, so its uses are read from the bytecode of the function that
makes it. Any use that is not recognised here counts as a read of `step.t`.
"""

import dis
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType

from ...model.sites.handler import are_site_names_unread

_Callee = tuple[str, ...]
"""The dotted name of a function that is called, such as `("pyro", "sample")`."""

_PRIMITIVES = ("sample", "factor", "deterministic", "plate")
_BUILDS_TEXT = ("FORMAT_", "CONVERT_VALUE", "BUILD_STRING", "BINARY_OP", "LOAD_CONST")
_BOOKKEEPING = ("PRECALL", "KW_NAMES", "PUSH_NULL", "EXTENDED_ARG", "NOP")


def only_names_sites(frame: FrameType, by_operator: bool = False) -> bool:
    """Return whether the result of a frame's current instruction is used only in sites' names.

    If `by_operator`, that instruction must also be an operator, as in `"x_%d" % step.t`.
    """
    callees = _callees_of_result(frame.f_code, frame.f_lasti, by_operator)
    if not callees:
        return False
    return all(_is_pyro_primitive(frame, callee) for callee in callees) and are_site_names_unread()


def _is_pyro_primitive(frame: FrameType, callee: _Callee) -> bool:
    found = frame.f_locals.get(callee[0], frame.f_globals.get(callee[0]))
    for attribute in callee[1:]:
        found = getattr(found, attribute, None)
    is_from_pyro = getattr(found, "__module__", None) == "pyro.primitives"
    return is_from_pyro and getattr(found, "__name__", None) in _PRIMITIVES


@lru_cache(256)
def _callees_of_result(code: CodeType, offset: int, by_operator: bool) -> list[_Callee] | None:
    instructions = [x for x in dis.get_instructions(code) if x.opname not in _BOOKKEEPING]
    # From Python 3.13, the constant that is loaded just before such a call lists its keywords.
    keywords = {x.offset for x, after in pairwise(instructions) if after.opname == "CALL_KW"}
    instructions = [x for x in instructions if x.offset not in keywords]
    index = next(i for i, x in enumerate(instructions) if x.offset >= offset)
    if by_operator and instructions[index].opname != "BINARY_OP":
        return None
    return _follow(instructions, index, frozenset())


def _follow(
    instructions: list[dis.Instruction], index: int, variables: frozenset[str]
) -> list[_Callee] | None:
    """Return the functions to which an instruction's result goes, or None if it has another use.

    The result is followed into longer text, and through local variables not among `variables`.
    """
    following = instructions[index + 1]
    if following.opname == "STORE_FAST" and following.argval not in variables:
        callees = []
        for i, load in enumerate(instructions):
            names = load.argval if isinstance(load.argval, tuple) else (load.argval,)
            if "LOAD_FAST" in load.opname and following.argval in names:
                found = _follow(instructions, i, variables | {following.argval})
                # An instruction that loads two variables has the source position of the first only.
                if found is None or following.argval in names[1:]:
                    return None
                callees += found
        return callees
    # The next instruction whose source text contains this one's is the one that takes its result.
    start, end = _span(instructions[index])
    for i in range(index + 1, len(instructions)):
        user = instructions[i]
        if _span(user)[0] <= start and end <= _span(user)[1]:
            if user.opname.startswith(_BUILDS_TEXT):
                return _follow(instructions, i, variables)
            callee = _callee_of(instructions[:i], user)
            return [callee] if callee else None
    return None


def _callee_of(earlier: list[dis.Instruction], call: dis.Instruction) -> _Callee | None:
    """Return the dotted name of the function that an instruction calls, if it calls one by name."""
    loads = [x for x in earlier if _span(x)[0] == _span(call)[0]]
    is_by_name = all(x.opname.startswith("LOAD_") and isinstance(x.argval, str) for x in loads)
    is_call = call.opname in ("CALL", "CALL_KW")
    return tuple(x.argval for x in loads) if is_call and is_by_name else None


def _span(instruction: dis.Instruction) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the line and column at which an instruction's source text starts, and ends."""
    line, end_line, column, end_column = (x or 0 for x in instruction.positions or (0,) * 4)
    return (line, column), (end_line, end_column)
