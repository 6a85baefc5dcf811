"""Writes the tables of docs/compatibility.md from the declared needs.

Run `python -m tests.compatibility` after changing a declaration.
"""

from collections import defaultdict
from pathlib import Path

import torchsmc.pyro  # noqa: F401  (Importing an algorithm declares its needs.)
from torchsmc.model.properties import DECLARED, Property

PAGE = Path(__file__).parents[1] / "docs" / "compatibility.md"
MARKER = "<!-- The rest of this page is written by `python -m tests.compatibility`. -->\n"
SECTIONS = ("Filters", "Smoothers", "Gradients", "Samplers and fits", "Pyro")


def section_of(name):
    if name.startswith("pyro."):
        return "Pyro"
    if name.startswith("gradient="):
        return "Gradients"
    if "smooth" in name.lower():
        return "Smoothers"
    return "Filters" if name.endswith("Filter") else "Samplers and fits"


def label(wanted):
    return wanted.name.lower().replace("_", " ")


def table(title, headings, rows):
    lines = [headings, ["---"] * len(headings), *rows]
    return f"\n## {title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def rows_of(declared):
    """Return a row for each set of needs, with all the methods that have it."""
    names = defaultdict(list)
    for needs in declared:
        listed = [*map(label, needs.requires), *(f"{label(x)} (warns)" for x in needs.prefers)]
        names[", ".join(listed) or "nothing of its own", needs.instead].append(f"`{needs.name}`")
    return [[", ".join(methods), *cells] for cells, methods in names.items()]


def generated():
    declared = [DECLARED[name] for name in sorted(DECLARED, key=str.lower)]
    tables = [
        table(
            section,
            ["Method", "Needs", "Alternative"],
            rows_of(needs for needs in declared if section_of(needs.name) == section),
        )
        for section in SECTIONS
    ]
    used = {wanted for needs in declared for wanted in (*needs.requires, *needs.prefers)}
    meanings = [[label(wanted), wanted.value] for wanted in Property if wanted in used]
    return "".join(tables) + table("The properties", ["Property", "The method needs"], meanings)


def current_page():
    """Return the page with its tables brought up to date."""
    return PAGE.read_text().partition(MARKER)[0] + MARKER + generated()


if __name__ == "__main__":
    PAGE.write_text(current_page())
