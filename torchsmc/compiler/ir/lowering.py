"""From a graph to terms."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backends.cpu.vm.frame import CONSTANTS, STEP_INPUTS
from ..errors import NeedsInductor, Unsupported
from ..gc import gc_paused
from ..nests import flatten
from ..trace.graph import Constant, Graph, Value
from .checks import Check
from .cost_model import require_small
from .operation import Operation
from .rules.dispatch import results_of
from .scalarize import Fetch, Follower, Mixed, Pool, Shadow, needs_float64
from .terms import Term, TermBuilder

InputSource = int | list[Term]
"""Where an input comes from: the next entries of an area, or these terms of each particle."""

_MOST_NODES_FOR_INDUCTOR = 2000


class LoweredGraph:
    """A graph's outputs as terms, for any run whose graph has the same structure and `fits`.

    Args:
        graph: The graph. Its outputs' shapes start with `lead`, or broadcast to it.
        sheet: Where the terms go.
        lead: The traced number of particles, and the batch shape.
        feeds: One for each of the graph's arguments. After them come the numbers of its timetable
            in the area `STEP_INPUTS`, and its constants in `CONSTANTS`.
        is_patient: See `require_small`.

    Attributes:
        outputs: For each output, the terms of one particle.
        table: For each batch member, the places in their areas of the numbers that it fetches.
    """

    def __init__(
        self,
        graph: Graph,
        builder: TermBuilder,
        lead: tuple[int, ...],
        feeds: Sequence[InputSource],
        allow_large_products: bool = False,
    ) -> None:
        feeds = [*feeds, *[STEP_INPUTS] * len(graph.time_expressions.inputs)]
        self._found = _lowered(graph, builder, lead, feeds, allow_large_products)
        self.outputs = self._found.outputs
        self.table = _table(self._found.fetched, math.prod(lead[1:]))
        self._alike = _uneven_places(self._found.fetched)

    def checks_for(self, outputs: list[Term]) -> list[Check]:
        """The checks of the operations that lead up to these outputs, in the model's order.

        A check goes with the first output that is made after it, whether or not that uses it.
        """
        given = set(outputs)
        is_given = [given.issuperset(terms) for terms in self.outputs]
        return list(dict.fromkeys(check for owner, check in self._found.checks if is_given[owner]))

    def fits(self, constants: Sequence[Tensor]) -> bool:
        """Whether a run's constants hold the indices that went into the terms."""
        return all(constants[slot].equal(value) for slot, value in self._found.baked.items())

    def constant_pool(self, constants: Sequence[Tensor]) -> np.ndarray:
        """The area `CONSTANTS` of a run, with the arguments' part left for the caller."""
        parts = [x.detach().numpy().ravel() for x in constants]
        pool = np.concatenate([np.zeros(self._found.fed), *parts, [0.0]], dtype=np.float64)
        if self._alike is not None:  # Every particle is given the first one's numbers.
            values = pool[self._alike].view(np.int64)
            if (values != values[0]).any() or self._alike.min() < self._found.fed:
                raise Mixed
        return pool


class _Found(NamedTuple):
    """What following a graph gives.

    Attributes:
        checks: Each after the place of the output that it goes with.
        baked: By their slots, the constants whose values went into the terms.
        fed: How many entries of `CONSTANTS` belong to arguments.
    """

    outputs: list[list[Term]]
    fetched: list[Fetch]
    checks: list[tuple[int, Check]]
    baked: dict[int, Tensor]
    fed: int


@gc_paused()
def _lowered(
    graph: Graph,
    builder: TermBuilder,
    lead: tuple[int, ...],
    feeds: list[InputSource],
    allow_large_products: bool,
) -> _Found:
    try:
        require_small(graph, lead, allow_large_products)
        try:
            return _followed(graph, Follower(builder, lead), feeds, bakes=True)
        except Mixed:  # A constant index may differ between the batch members.
            return _followed(graph, Follower(builder, lead), feeds, bakes=False)
    except NeedsInductor as heavy:
        if len(graph.nodes) <= _MOST_NODES_FOR_INDUCTOR:
            raise
        raise Unsupported(
            f"{heavy}, in a step of {len(graph.nodes):,} operations, where the limit for such a "
            f"step is {_MOST_NODES_FOR_INDUCTOR:,}"
        ) from None


def _followed(graph: Graph, follower: Follower, feeds: list[InputSource], bakes: bool) -> _Found:
    """With `bakes`, indices that are constants move entries once and for all."""
    filled = {CONSTANTS: 0, STEP_INPUTS: 0}

    def fetched(area: int, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        start = filled[area]
        filled[area] += math.prod(shape)
        return follower.constant_pool(Pool(area, start, dtype), shape)

    values: dict[int, Shadow] = {}
    for number, ((shape, dtype), feed) in enumerate(zip(graph.inputs, feeds, strict=True)):
        ids = fetched(feed, shape, dtype) if isinstance(feed, int) else follower.given(feed, shape)
        values[number] = Shadow(ids, dtype)
    fed = filled[CONSTANTS]
    slots = [fetched(CONSTANTS, x.shape, x.dtype) for x in graph.constants]
    baked: dict[int, Tensor] = {}

    def shadow(x: Value | Constant) -> Shadow:
        if isinstance(x, Value):
            return values[x.number]
        return Shadow(x.resolve(slots), graph.constants[x.slot].dtype, x)

    def known(index: Constant) -> Tensor:
        if index.slot not in baked:
            baked[index.slot] = graph.constants[index.slot].clone()
        return index.resolve(graph.constants)

    used = {x.number for x in flatten([[x.args for x in graph.nodes], graph.outputs], Value)}
    ranks: dict[Value | Constant, int] = {}
    for rank, node in enumerate(graph.nodes, 1):
        results = results_of(
            Operation(follower, node, rank, shadow, used), known if bakes else None
        )
        for value, ids, dtype in zip(node.results, results, node.dtypes, strict=True):
            values[value.number] = Shadow(ids, dtype)
            ranks[value] = rank
    outputs = [_terms(follower, shadow(x)) for x in graph.outputs]
    follower.check_the_unused()
    owner = _next_output([ranks.get(x, 0) for x in graph.outputs])
    checks = [(owner(rank), x) for rank, x in sorted(follower.checks, key=lambda pair: pair[0])]
    return _Found(outputs, follower.fetched, checks, baked, fed)


def _terms(follower: Follower, output: Shadow) -> list[Term]:
    has_event = output.ids.dim() > len(follower.lead)
    ids = output.ids if has_event else output.ids.expand(follower.lead)
    return [x.to(needs_float64(output.dtype)) for x in follower.terms(ids)]


def _next_output(ranks: list[int]) -> Callable[[int], int]:
    """From a rank to the place of the first output that is made no earlier, or else the last."""
    order = sorted(range(len(ranks)), key=ranks.__getitem__)
    return lambda rank: order[min(bisect_left(order, rank, key=ranks.__getitem__), len(order) - 1)]


def _table(fetched: list[Fetch], members: int) -> np.ndarray:
    table = np.zeros((members, len(fetched) + 1), np.int64)
    for column, fetch in enumerate(fetched):
        table[:, column] = fetch.places[0]
    return table


def _uneven_places(fetched: list[Fetch]) -> np.ndarray | None:
    """Where the particles fetch from different places, all of which must hold the same number."""
    uneven = [x for x in fetched if x.is_uneven()]
    if any(x.area == STEP_INPUTS for x in uneven):
        raise Mixed
    return np.stack([x.places for x in uneven], 1) if uneven else None
