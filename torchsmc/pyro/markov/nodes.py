"""What a recording holds: a `Node` for each value, and a `Statement` for each site."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Size, Tensor

from .batching import Layout, Operation
from .templates import Template

MAX_REACH = 2
"""How many passes back a formula may start. Any further, and it is taken for a recurrence."""

_DIGITS = re.compile(r"-?\d+")


@dataclass(eq=False, slots=True)
class Node:
    """A tensor or a number that the loop used.

    Attributes:
        value: Its value in this run.
        step: The pass that made it, or None for a leaf.
        index: Its position in that pass, or among the leaves.
        source: The call that made it, or its position in the loop's item. None for a draw.
        fields: The nodes and plain numbers that the call took.
        is_random: Whether it depends on a draw in the loop.
        is_learnt: Whether it depends on a parameter, or on a latent site outside the loop.
        reach: How many passes back its computation starts, counted no further than matters.
        place: The line and the instruction of the loop's function at which it was made.
    """

    value: Any
    step: int | None
    index: int
    source: Operation | int | None = None
    fields: Sequence[Any] = ()
    is_random: bool = False
    is_learnt: bool = False
    reach: int = 0
    place: tuple[int, int] = (0, 0)

    @property
    def is_formula(self) -> bool:
        """Whether it can be computed for all the steps at once, since it is no recurrence."""
        return not self.is_random and self.reach <= MAX_REACH

    @property
    def is_data(self) -> bool:
        """Whether it is a formula that no inference changes."""
        return self.is_formula and not self.is_learnt


class Opaque(NamedTuple):
    """The value of a node for a part of the loop's item that is neither a tensor nor a number."""

    value: object


class Statement(NamedTuple):
    """One site of a pass. Its tensors are given as nodes.

    Attributes:
        name: Its name, with the step.
        kind: What sort of statement it is.
        template: The template of its distribution.
        fields: The fields of its distribution.
        plates: The shape of the plates around the loop.
        batch: Its batch shape, with all the plates.
        event: Its event shape.
        value: Its value.
        mask: The mask from `poutine.mask`, or None.
        scale: Its scale, without that of the plates around the loop, or None.
        counted: Where all of an event counts, and where any of it does. None without any mask.
    """

    name: str
    kind: Literal["latent", "observed", "factor", "deterministic"]
    template: Template
    fields: Sequence[Any]
    plates: Size
    batch: Size
    event: Size
    value: Node
    mask: Node | None = None
    scale: Node | None = None
    counted: tuple[Node, Node] | None = None

    @property
    def layout(self) -> Layout:
        """The layout of its value."""
        return Layout.of_site(self.plates, self.batch, self.event)

    @property
    def form(self) -> tuple[Size, torch.dtype]:
        """The event shape and the dtype that its value has in a filter."""
        return self.layout.event, self.value.value.dtype


class Pass(NamedTuple):
    """One pass of the loop.

    Attributes:
        nodes: What it made.
        statements: Its sites.
        reads: The nodes whose values Python read, as a branch does, each with the line.
        log: All of that without the values. Passes that did the same have equal logs.
    """

    nodes: list[Node]
    statements: list[Statement]
    reads: list[tuple[Node, int]]
    log: list[Hashable]


def has_digits(name: str) -> bool:
    """Return whether a site's name may have a step in it."""
    return _DIGITS.search(name) is not None


def without_digits(name: str) -> str:
    """Return the text of a site's name, which is the same at every step."""
    return _DIGITS.sub("", name)


def shape_of(field: Any) -> Size:
    """Return the shape of a node, which is empty for a number."""
    is_tensor = type(field) is Node and isinstance(field.value, Tensor)
    return field.value.shape if is_tensor else Size()
