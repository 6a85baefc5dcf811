"""Site names that contain the step, such as `f"x_{step.t}"`, which is the site `x`."""

import re
from collections import defaultdict
from collections.abc import Sequence

from ...data.site_spec import StepNumbers

_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")
_SEPARATORS = "_-./:,= "


def find_step_numbers(names: Sequence[str], at_other_step: Sequence[str]) -> StepNumbers:
    """Return which numbers differ between the names of a method's sites at two steps."""
    others = _by_text(at_other_step)
    found = {}
    for text, ours in _by_text(names).items():
        theirs = others[text]
        if len(ours) != len(theirs):  # The names that both steps have are constant.
            ours, theirs = (
                [x for x in ours if x not in theirs],
                [x for x in theirs if x not in ours],
            )
        pairs = zip(ours, theirs, strict=False)
        if positions := {i for a, b in pairs for i in range(len(a)) if a[i] != b[i]}:
            found[text] = frozenset(positions)
    return found


def without_step(name: str, step_numbers: StepNumbers) -> str:
    """Return a site's name without the numbers that follow the step, or their punctuation."""
    pieces = _NUMBER.split(name)  # Text and numbers alternate.
    for position in step_numbers.get(tuple(pieces[::2]), ()):
        before, after = pieces[2 * position], pieces[2 * position + 2]
        if before[-1:] + after[:1] in ("[]", "()"):
            before, after = before[:-1], after[1:]
        elif before.rstrip(_SEPARATORS) != before:
            before = before.rstrip(_SEPARATORS)
        elif not before or before[-1] in "[(":
            after = after.lstrip(_SEPARATORS)
        pieces[2 * position : 2 * position + 3] = before, "", after
    return "".join(pieces) or "site"


def _by_text(names: Sequence[str]) -> defaultdict[tuple[str, ...], list[list[str]]]:
    """Group site names by their text: `x_1` and `x_2` give `{("x_", ""): [["1"], ["2"]]}`."""
    groups = defaultdict(list)
    for name in names:
        pieces = _NUMBER.split(name)
        groups[tuple(pieces[::2])].append(pieces[1::2])
    return groups
