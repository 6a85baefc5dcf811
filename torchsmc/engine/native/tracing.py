"""Traces a filter's move on a few particles, and finds or makes its program."""

from collections import OrderedDict
from collections.abc import Callable
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Size, Tensor

from ...binding.bound import BoundModel, Law, Stray
from ...compiler.faithful import as_leaf, confirm, graph_of, traced
from ...compiler.fingerprints import fingerprint
from ...compiler.graph import Graph
from ...compiler.lowering.lowered import Lowered
from ...compiler.machine.frame import CONSTANTS, ROW
from ...compiler.machine.terms import Term
from ...compiler.nests import flatten, map_nest, refill, signature
from ...compiler.refusals import Unsupported
from ...compiler.tracing import entering
from ...data.layout import Layout
from ...data.series import Gaps, Observation, Step
from ...laws.ranges import Limit, Range
from ...tensors.tree import State, leaves, pad_right, tree_map
from ..move import moved
from ..recipe import Recipe
from ..step import look_ahead
from .routines import Form, Routines

Source = Callable[[Any], tuple[Recipe, Any]]
"""From parameters, which may be None, to a recipe and its model."""

FEW = 2
"""The number of particles in a trace."""

_MOST_PROGRAMS = 256
_PROGRAMS: OrderedDict[Any, "Program"] = OrderedDict()


class Program:
    """The assembled routines for every step whose graph has one structure."""

    def __init__(self, graph: Graph, args: Any, result: Any, form: Form) -> None:
        routines, (parameters, x, y, step, _) = Routines(form), args
        supply, sheet = iter(routines.ancestor), routines.sheet
        feeds: list[Any] = [CONSTANTS] * len(flatten(parameters))
        lead = tuple(result["move"]["ratio"].shape)
        feeds += [[next(supply) for _ in range(v.shape[len(lead) :].numel())] for v in leaves(x)]
        feeds += [ROW] * len(flatten((y, step))) + [[sheet.get("index", True, 0, 0)]]
        self.lowered = Lowered(graph, sheet, lead, feeds)
        terms = refill(result, self.lowered.outputs)
        for part in filter(None, terms.values()):
            own = self.lowered.strays_behind(flatten(part, Term))
            part["strays"] = [(Stray(method), x) for method, x in own]
        terms["move"]["new"] = [x for leaf in leaves(terms["move"]["new"]) for x in leaf]
        self.code = routines.assembled(terms["move"], terms["look"])
        self.faults, self.looks = routines.faults, terms["look"] is not None


class Traced(NamedTuple):
    """A program, and the numbers of one run.

    Attributes:
        constants: Their first entries are the parameters.
        rules: How the last numbers of a row follow from the step.
        example: New particles, from which to trace another step.
        proof: The arguments of the trace, and its fingerprint.
    """

    program: Program
    constants: np.ndarray
    rules: list[Any]
    is_first: bool
    example: State
    proof: Any


class Tracer:
    """Traces the steps of one run. Use it under the model's `settings`.

    Args:
        source: Gives the recipe and the model. It is traced too.
        parameters: Its argument: a dict of tensors that may change with no new trace, or None.
        layout: The model's.
        form: The rest of what decides a program.
        looks: Whether to include the recipe's lookahead.
    """

    def __init__(
        self, source: Source, parameters: Any, layout: Layout, form: Form, looks: bool = True
    ) -> None:
        self.source, self.parameters, self.layout = source, parameters, layout
        self.form, self.looks = form, looks

    @torch.no_grad()
    def trace(self, x: State, y: Observation, step: Step, last: int) -> Traced:
        """The program for steps like this one, up to `last`. At step 0, `x` is None."""
        args = self._arguments(x, y, step, FEW)
        found, inputs = traced(self.one_step, args)
        graph, result = Graph(found, inputs, fuse_fills=False), found.result
        confirm(self.one_step, args, graph, result, last)
        key = (graph.structure(), signature(result), self.form, x is None, y.gaps)
        program = _PROGRAMS.get(key)
        if program is None or not program.lowered.fits(graph.constants):
            wider = graph_of(self.one_step, self._arguments(x, y, step, FEW + 1), fuse_fills=False)
            if _numbers(wider[0]) != _numbers(graph):
                raise Unsupported("the model's result depends on the number of particles")
            program = _PROGRAMS[key] = Program(graph, args, result, self.form)
        _PROGRAMS.move_to_end(key)
        if len(_PROGRAMS) > _MOST_PROGRAMS:
            _PROGRAMS.popitem(last=False)
        constants, new = program.lowered.pool(graph.constants), result["move"]["new"]
        proof = map_nest(as_leaf, args), fingerprint(found, inputs)
        return Traced(program, constants, graph.rules, x is None, new, proof)

    @torch.no_grad()
    def again(self, earlier: Traced, parameters: Any = None) -> Traced | None:
        """An earlier trace if the model still does the very same, which spares every check."""
        found, inputs = traced(self.one_step, (parameters, *earlier.proof[0][1:]), True)
        same = fingerprint(found, inputs) == earlier.proof[1]
        return earlier._replace(rules=[rule for _, rule in found.timed]) if same else None

    def one_step(self, parameters: Any, x: State, y: Observation, step: Step, places: Any) -> Any:
        """The lookahead and the move, with a witness for each particle."""
        recipe, declared = self.source(parameters)
        shape, look = places.shape, None
        model = _Watched(declared, self.layout, shape)
        if self.looks and recipe.lookahead and x is not None and y.gaps is not Gaps.ALL:
            with model.apart() as witnesses:
                guess = look_ahead(recipe, model, x, y, step, shape)
            look = {"ratio": guess, "witnesses": witnesses}
        new, ratio = moved(recipe, model, x, y, step, shape, places)
        move = {"new": new, "ratio": ratio.expand(shape), "witnesses": model.witnesses}
        return {"look": look, "move": move}

    def _arguments(self, x: State, y: Observation, step: Step, size: int) -> Any:
        order, batch = torch.arange(size), self.layout.batch
        if x is not None:
            x = tree_map(lambda _, leaf: leaf[order % len(leaf)], self.layout.state, x)
        places = pad_right(order, 1 + len(batch)).expand(size, *batch)
        return self.parameters, x, y, step, places


class _Watched(BoundModel):
    """Its witnesses are not reduced over the particles, and it reads no value."""

    def __init__(self, model: Any, layout: Layout, shape: Size) -> None:
        super().__init__(model, layout)
        self.may_look, self.dims, self._numbers = False, len(shape), count()

    def law(self, method: str, x: State, *arguments: Any) -> Law:
        entering(method)
        return super().law(method, x, *arguments)

    def merge(self, witnesses: Any) -> None:
        for key, witness in witnesses.items():  # Each apart, with a number, a sign and a bound.
            whole: Any = key if type(key) is tuple else (key, next(self._numbers), 1, 0)
            self.witnesses[whole] = witness

    def watch_limit(self, method: str, limit: Limit, lead: Size) -> None:
        """A parameter is its own witness where it can be, which keeps the trace short."""
        plain = not isinstance(limit.bound, Tensor) and limit.sign * limit.bound >= 0
        if not (
            plain and limit.values.shape == lead and len(lead) == self.dims == limit.batch_dims
        ):
            return super().watch_limit(method, limit, lead)
        key = Range(method, limit.family, limit.name), next(self._numbers), limit.sign, limit.bound
        self.merge({key: limit.values})

    def watch(self, method: str | Range, values: Tensor, event_dims: int = 0) -> None:
        if values.is_floating_point():
            dims = values.dim()
            reduced = [*range(dims - event_dims - self.dims), *range(dims - event_dims, dims)]
            self.merge({method: values.amax(reduced) if reduced else values})


def _numbers(graph: Graph) -> set[Any]:
    held = (np.unique(x.detach().double().nan_to_num().numpy()) for x in graph.constants)
    plain = {
        x for node in graph.nodes for x in (*node.args, *node.kwargs.values()) if type(x) is float
    }
    return plain | {number for numbers in held for number in numbers.tolist()}
