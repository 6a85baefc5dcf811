"""The names of a loop's sites without the step: `x_7` is the site `x`."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable
from itertools import chain, pairwise
from typing import Any

from ...model.sites.names import find_step_numbers, without_step
from .nodes import Statement, without_digits
from .recording import Recording

IMPUTED = "_unobserved"
"""Ends the name of the latent site that fills the gaps of an observed one, as with `obs_mask=`."""

_LAST_DIGITS = re.compile(r"\d+(?=\D*$)")


def site_names(recording: Recording) -> list[list[str]]:
    """Return the names of each pass's sites. Those that are then equal are numbered, as `x#2`."""
    written = [[x.name for x in one.statements] for one in recording.passes]
    by_text: dict[str, dict[int, list[str]]] = defaultdict(lambda: defaultdict(list))
    for t, names in enumerate(written):
        for name in names:
            by_text[without_digits(name)][t].append(name)
    numbers: dict[tuple[str, ...], frozenset[int]] = defaultdict(frozenset)
    for by_step in by_text.values():
        passes = [*by_step.values()]
        if len(passes) == 1:  # With nothing to compare, the last number is taken for the step.
            passes.append([_LAST_DIGITS.sub(r"\g<0>9", name) for name in passes[0]])
        for before, after in pairwise(passes):
            for text, positions in find_step_numbers(before, after).items():
                numbers[text] |= positions
    return [_numbered([without_step(name, numbers) for name in names]) for names in written]


def sites_by_name(recording: Recording, names: list[list[str]]) -> dict[str, dict[int, Statement]]:
    """Return the statements of each site, by step. This corrects `names` where they mislead."""
    _rename_first_states(recording, names)
    by_pass = [
        [*zip(x, y.statements, strict=True)] for x, y in zip(names, recording.passes, strict=True)
    ]
    observed = {name for one in by_pass for name, x in one if x.kind in ("observed", "factor")}
    users: list[Any] = [x for one in recording.passes for x in chain(one.nodes, one.statements)]
    used = {field for user in users for field in user.fields}
    sites: dict[str, dict[int, Statement]] = defaultdict(dict)
    variants: dict[str, dict[Hashable, int]] = defaultdict(dict)
    for t, one in enumerate(by_pass):
        for position, (name, x) in enumerate(one):
            if name in observed and x.kind == "latent" and x.value in used:
                name = names[t][position] = name + IMPUTED
            elif name in observed:  # With another kind of distribution, it is another site: y'.
                known = variants[name]
                number = known.setdefault((x.template, x.layout.event), len(known))
                name = names[t][position] = name + "'" * number
            sites[name][t] = x
    return sites


def _rename_first_states(recording: Recording, names: list[list[str]]) -> None:
    """Give a latent site of the first pass alone the name of a like one that takes its place."""
    if len(names) < 2:
        return
    first, second = (zip(names[t], recording.passes[t].statements, strict=True) for t in (0, 1))
    free = {name: x for name, x in second if x.kind == "latent" and name not in names[0]}
    for position, (name, x) in enumerate(first):
        if x.kind == "latent" and name not in names[1]:
            names[0][position] = next((k for k, y in free.items() if y.form == x.form), name)
            free.pop(names[0][position], None)


def _numbered(names: list[str]) -> list[str]:
    counts: Counter[str] = Counter()
    found = []
    for name in names:
        counts[name] += 1
        found.append(name if counts[name] == 1 else f"{name}#{counts[name]}")
    return found
