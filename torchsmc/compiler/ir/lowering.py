"""Lowers a graph of tensor operations to scalar terms."""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ...tensors.pytree import find_instances
from ..gc import gc_paused
from ..trace.graph import Constant, Graph, Value
from .checks import Check
from .cost_model import require_small
from .operation import Operation
from .rules.dispatch import results_of
from .scalarize import Fetch, IdTensor, MixesParticles, Scalarizer, StoredTensor, needs_float64
from .segments import CONSTANTS, STEP_INPUTS
from .terms import Term, TermBuilder

InputSource = int | list[Term]
"""Where an input comes from: the next entries of a segment, or these terms of each particle."""


class LoweredGraph:
    """A graph's outputs as terms. It serves any run with the same structure that it `fits`.

    Args:
        graph: The graph. Its outputs' shapes start with `lead`, or broadcast to it.
        builder: The builder that makes the terms.
        lead: The traced number of particles, and the batch shape.
        feeds: The source of each of the graph's arguments. After the arguments, the functions of
            `step.t` go in the segment `STEP_INPUTS`, and the graph's constants in `CONSTANTS`.
        allow_large_products: See `require_small`.

    Attributes:
        outputs: For each output, the terms of one particle.
        table: The offset table: for each batch element, where in its segment each `fetch` reads.
        num_parameters: How many entries at the start of `CONSTANTS` belong to arguments.
    """

    @gc_paused()
    def __init__(
        self,
        graph: Graph,
        builder: TermBuilder,
        lead: tuple[int, ...],
        feeds: Sequence[InputSource],
        allow_large_products: bool = False,
    ) -> None:
        feeds = [*feeds, *[STEP_INPUTS] * len(graph.time_expressions.inputs)]
        require_small(graph, lead, allow_large_products)
        try:
            fetched = self._scalarize(graph, Scalarizer(builder, lead), feeds, bake_indices=True)
        except MixesParticles:  # A constant index may differ between the batch elements.
            fetched = self._scalarize(graph, Scalarizer(builder, lead), feeds, bake_indices=False)
        self.table = _offset_table(fetched, math.prod(lead[1:]))
        self._must_be_equal = _per_particle_offsets(fetched)

    def checks_for(self, outputs: object) -> list[Check]:
        """Return the checks of the operations that lead up to a pytree of outputs, in order.

        A check belongs to the first output that is computed after it, whether or not that output
        depends on the checked operation.
        """
        given = set(find_instances(outputs, Term))
        is_given = [given.issuperset(terms) for terms in self.outputs]
        return list(dict.fromkeys(check for owner, check in self._checks if is_given[owner]))

    def fits(self, constants: Sequence[Tensor]) -> bool:
        """Return whether a run's constants have the index values that were built into the terms."""
        return all(constants[slot].equal(value) for slot, value in self._baked.items())

    def constant_pool(self, constants: Sequence[Tensor]) -> np.ndarray:
        """Return the segment `CONSTANTS` of a run. The caller fills in the arguments' part."""
        parts = [x.detach().numpy().ravel() for x in constants]
        pool = np.concatenate([np.zeros(self.num_parameters), *parts, [0.0]], dtype=np.float64)
        if self._must_be_equal is not None:  # Every particle is given the first one's numbers.
            values = pool[self._must_be_equal].view(np.int64)
            if (values != values[0]).any() or self._must_be_equal.min() < self.num_parameters:
                raise MixesParticles
        return pool

    def _scalarize(
        self, graph: Graph, scalarizer: Scalarizer, feeds: list[InputSource], bake_indices: bool
    ) -> list[Fetch]:
        """Apply each node's rule, find the terms of the outputs, and return what they fetch.

        With `bake_indices`, indexing by a constant is resolved here, and costs nothing at run time.
        """
        filled = {CONSTANTS: 0, STEP_INPUTS: 0}

        def fetched(segment: int, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
            start = filled[segment]
            filled[segment] += math.prod(shape)
            return scalarizer.add_stored(StoredTensor(segment, start, dtype), shape)

        values: dict[int, IdTensor] = {}
        for number, ((shape, dtype), feed) in enumerate(zip(graph.inputs, feeds, strict=True)):
            if isinstance(feed, int):
                values[number] = IdTensor(fetched(feed, shape, dtype), dtype)
            else:
                values[number] = IdTensor(scalarizer.add_input(feed, shape), dtype)
        self.num_parameters = filled[CONSTANTS]
        slots = [fetched(CONSTANTS, x.shape, x.dtype) for x in graph.constants]
        self._baked: dict[int, Tensor] = {}  # The constants that are built into the terms, by slot.

        def ids_of(x: Value | Constant) -> IdTensor:
            if isinstance(x, Value):
                return values[x.number]
            return IdTensor(x.resolve(slots), graph.constants[x.slot].dtype, x)

        def constant_value(index: Constant) -> Tensor:
            if index.slot not in self._baked:
                self._baked[index.slot] = graph.constants[index.slot].clone()
            return index.resolve(graph.constants)

        readers = [[x.args for x in graph.nodes], graph.outputs]
        used = {x.number for x in find_instances(readers, Value)}
        ranks: dict[Value | Constant, int] = {}
        for rank, node in enumerate(graph.nodes, 1):
            operation = Operation(scalarizer, node, rank, ids_of, used)
            results = results_of(operation, constant_value if bake_indices else None)
            for value, ids, dtype in zip(node.results, results, node.dtypes, strict=True):
                values[value.number] = IdTensor(ids, dtype)
                ranks[value] = rank

        self.outputs = [_output_terms(scalarizer, ids_of(x)) for x in graph.outputs]
        scalarizer.check_unused_results()
        owner = _next_output([ranks.get(x, 0) for x in graph.outputs])
        in_order = sorted(scalarizer.checks, key=lambda pair: pair[0])
        self._checks = [(owner(rank), check) for rank, check in in_order]
        return scalarizer.fetched


def _output_terms(scalarizer: Scalarizer, output: IdTensor) -> list[Term]:
    """Return the terms of one particle's part of an output."""
    has_event = output.ids.dim() > len(scalarizer.lead)
    ids = output.ids if has_event else output.ids.expand(scalarizer.lead)
    return [x.to(needs_float64(output.dtype)) for x in scalarizer.terms(ids)]


def _next_output(ranks: list[int]) -> Callable[[int], int]:
    """Return a map from a node's rank to the index of the next output computed, or the last."""
    order = sorted(range(len(ranks)), key=ranks.__getitem__)
    return lambda rank: order[min(bisect_left(order, rank, key=ranks.__getitem__), len(order) - 1)]


def _offset_table(fetched: list[Fetch], batch_size: int) -> np.ndarray:
    """Return the offset table, which has a row for each batch element."""
    table = np.zeros((batch_size, len(fetched) + 1), np.int64)
    for column, fetch in enumerate(fetched):
        table[:, column] = fetch.offsets[0]
    return table


def _per_particle_offsets(fetched: list[Fetch]) -> np.ndarray | None:
    """Return the offsets that differ between particles, `(particles, fetches, batch elements)`.

    The program reads only the first particle's offset, so all must hold the same number.
    """
    per_particle = [x for x in fetched if x.differs_between_particles()]
    if any(x.segment == STEP_INPUTS for x in per_particle):
        raise MixesParticles
    return np.stack([x.offsets for x in per_particle], 1) if per_particle else None
