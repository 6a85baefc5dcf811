"""Finds the first passes of a loop, and whether they stand for all the others."""

import dis
from collections.abc import Callable, Iterator, Sized
from contextlib import suppress
from numbers import Real
from types import FrameType, ModuleType
from typing import Any

from torch import Tensor

from ...compiler.trace.symbolic_numbers import TracedNumber
from ...distributions.masked_draws import MaskedDraws
from ...tensors.context import set_validation
from .columns import Formulas
from .nodes import has_digits, without_digits
from .recording import Recording
from .watching import Watcher, only_plates

_MAX_HEAD = 64


def find_head(loop: Recording, states: list[dict[str, Any]]) -> tuple[Recording, str | None]:
    """Return the passes that stand for a whole loop, and the reason if it takes them all.

    Args:
        loop: A loop that was recorded in full.
        states: Its `python_state` before the last two passes.
    """
    passes = loop.passes
    steady = len(passes) - 1
    while steady > 1 and passes[steady - 1].log == passes[-1].log:
        steady -= 1
    if len(passes) < 3:
        return loop, "it has fewer than three passes"
    if loop.is_wrapped:
        return loop, "pyro.markov is inside enumerate or zip. Write pyro.markov(enumerate(data))"
    if counters := [name for name, x in states[1].items() if states[0].get(name) != x]:
        return loop, (
            f"the Python variable {counters[0]!r} changes from pass to pass. Compute it from the "
            "loop's own variable"
        )
    size = steady + 2  # The pass after a steady one shows what that one leaves behind.
    if size > min(len(passes), _MAX_HEAD):
        return loop, f"pass {steady} differs from the one before"
    head = loop.first_passes(size)
    if size < len(passes) and (line := Formulas(head).differing_line()) is not None:
        return loop, f"Python reads a value that changes from step to step, at {loop.where(line)}"
    return head, None


def python_state(frame: FrameType) -> dict[str, Any]:
    """Describe what may count the passes in a frame, unseen by a recording.

    That is any number or iterator in a variable, an attribute or an entry of a dict or a list, and
    any length that the frame's code takes. An iterator is described as if it had changed.
    """
    variables = {name: frame.f_globals.get(name) for name in frame.f_code.co_names} | frame.f_locals
    variables = {name: x for name, x in variables.items() if type(x) is not TracedNumber}
    for name, x in [*variables.items()]:
        if not isinstance(x, ModuleType | type):
            variables |= {f"{name}.{key}": y for key, y in getattr(x, "__dict__", {}).items()}
    measured = _arguments_of_len(frame)
    for name, x in [*variables.items()]:
        if type(x) is TracedNumber or isinstance(x, Tensor):
            continue
        if isinstance(x, Sized) and name.rpartition(".")[2] in measured:
            variables[f"len({name})"] = len(x)
        if isinstance(x, dict | list):
            entries = x.items() if isinstance(x, dict) else enumerate(x)
            variables |= {f"{name}[{key!r}]": y for key, y in entries}
    return {
        name: object() if isinstance(x, Iterator) else repr(x)
        for name, x in variables.items()
        if type(x) is not TracedNumber and isinstance(x, Real | Iterator)
    }


def _arguments_of_len(frame: FrameType) -> set[str]:
    """Return the names inside each `len(...)` in a frame's code."""
    found, is_argument = set(), False
    for x in dis.get_instructions(frame.f_code):
        is_argument = x.argval == "len" or (is_argument and not x.opname.startswith("CALL"))
        if is_argument and isinstance(x.argval, str):
            found.add(x.argval)
    return found


def find_first_sites(program: Callable[[], object]) -> dict[str, set[str]]:
    """Return the sites before a loop that are named as its own are. See `Watcher`.

    This runs the program, with two passes of each loop. An error is left for a whole run to raise.
    """
    found: dict[str, set[str]] = {}

    def run_loop(watcher: Watcher, loop: Recording) -> Iterator[object]:
        before = {without_digits(x) for x in watcher.values if has_digits(x)}
        while len(loop.passes) < min(loop.length, 2):
            yield loop.begin_pass()
        watcher.end_loop(loop)
        texts = {without_digits(x.name) for one in loop.passes for x in one.statements}
        found.update(dict.fromkeys(before & texts, watcher.own_plates()))

    with only_plates(0), set_validation(False), MaskedDraws(), suppress(Exception):
        Watcher(run_loop, {}).run(program)
    return found
