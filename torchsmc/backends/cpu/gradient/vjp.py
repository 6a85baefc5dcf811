"""The two programs of a step that has a gradient: one that keeps its draws, and its reverse."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ....compiler.ir.autodiff import backpropagate, stop_gradient
from ....compiler.ir.lowering import LoweredGraph
from ....compiler.ir.smc_step import KernelConfig, StepBuilder
from ....compiler.ir.terms import Operand, Term, TermBuilder
from ....compiler.nests import flatten, refill
from ....compiler.trace.filter_steps import StepArguments, StepTrace
from ....compiler.trace.graph import Graph
from ....compiler.trace.stop_gradient import insert_stop_gradients
from ....tensors.pytree import leaves
from ..kernel import backward_pass, launch_args
from ..programs import Loaded, Program, feeds_of, loaded, step_program
from ..vm.assembler import assemble
from ..vm.frame import CONSTANTS, STEP_INPUTS


@dataclass(frozen=True)
class Pullback(Program):
    """Takes a step again from its draws, and then backwards. See `kernel.adjoint`.

    Attributes:
        sinks: The area and the column of the table, for each fetched number that has a gradient.
        lookups: The column of the table, for each looked-up number that has one.
        draws: How many columns its draws take.
        gammas: Those that hold a gamma draw. The next holds its shape, to be turned into its slope.
    """

    sinks: np.ndarray
    lookups: np.ndarray
    draws: int
    gammas: list[int]


def with_draws(form: KernelConfig, count: int) -> KernelConfig:
    """The form whose particles carry that many draws, in float64, after their state."""
    columns = tuple((column, True) for column in _draw_columns(form, count))
    return form._replace(columns=form.columns + columns)


def loaded_pullback(trace: StepTrace, form: KernelConfig) -> Loaded:
    """The `Pullback` of a trace."""
    purpose = ("pullback", form, trace.arguments.x is None, trace.arguments.y.missingness)
    return loaded(trace.validated.keyed, purpose, lambda graph: _pullback(graph, trace, form))


def loaded_keeping(trace: StepTrace, form: KernelConfig) -> Loaded:
    """The program that takes a step forwards, in a form `with_draws`."""

    def lower(graph: Graph) -> Program:
        builder = _Keeping()
        return step_program(
            insert_stop_gradients(graph), trace, StepBuilder(form, builder), builder.kept
        )

    purpose = ("keeping", form, trace.arguments.x is None, trace.arguments.y.missingness)
    return loaded(trace.validated.keyed, purpose, lower)


class _Keeping(TermBuilder):
    """Lists its draws."""

    def __init__(self) -> None:
        super().__init__()
        self.kept: list[Term] = []

    def draw(self, name: str, is_f64: bool, *parameters: Operand) -> Term:
        drawn = super().draw(name, is_f64, *parameters)
        self.kept.append(drawn)
        if name == "gamma":
            self.kept.append(self.number(parameters[0], True))
        return drawn


class _Replaying(TermBuilder):
    """Reads the draws that `_Keeping` listed, in the same order."""

    def __init__(self, form: KernelConfig) -> None:
        super().__init__()
        self._columns = iter(_draw_columns(form, 2**30))
        self.count = 0
        self.gammas: list[int] = []

    def draw(self, name: str, is_f64: bool, *parameters: Operand) -> Term:
        column = next(self._columns)
        drawn = self.get("load", True, launch_args.NEW, column)
        self.count += 1
        if name == "gamma":
            slope = self.get("load", True, launch_args.NEW, next(self._columns))
            shape = self.number(parameters[0], True)
            drawn += slope * (shape - stop_gradient(shape))
            self.count += 1
            self.gammas.append(column)
        return drawn.to(is_f64)


def _draw_columns(form: KernelConfig, count: int) -> range:
    last, is_wide = form.columns[-1]
    first = last + 1 + is_wide
    return range(first, first + 2 * count, 2)


def _pullback(graph: Graph, trace: StepTrace, form: KernelConfig) -> Pullback:
    builder = _Replaying(form)
    ancestor = [
        builder.get("gather", is_f64, launch_args.OLD, column) for column, is_f64 in form.columns
    ]
    lead = tuple(trace.arguments.places.shape)
    lowered = LoweredGraph(
        insert_stop_gradients(graph), builder, lead, feeds_of(trace.arguments, ancestor)
    )
    look, move = refill(trace.validated.keyed.trace.result, lowered.outputs)
    fetched = list(_with_gradients(builder, lowered, graph, trace.arguments))

    builder.rank = max(term.rank for term in builder.terms.values()) + 1
    weight = builder.get("load", form.is_f64, launch_args.NEW, launch_args.LOG_WEIGHTS).exp()
    surplus = builder.get("read", True, launch_args.SCALARS, backward_pass.SURPLUS)
    of_ratio = builder.get("load", True, backward_pass.ADJOINTS, 0) + weight * surplus
    seeds = [(move.log_ratio[0], of_ratio)]
    if look is not None and form.adapted:  # Any other lookahead is divided out again.
        seeds.append((look.log_ratio[0], of_ratio))
    for column, x in enumerate((x for leaf in leaves(move.new) for x in leaf), 1):
        seeds.append((x, builder.get("load", True, backward_pass.ADJOINTS, 2 * column)))
    found = backpropagate(builder, seeds, {*ancestor, *fetched})

    sinks = [x for x in fetched if x in found and x.name == "fetch"]
    lookups = [x for x in fetched if x in found and x.name == "lookup"]
    handed = [of_ratio, *(found.get(x, builder.number(0, True)) for x in ancestor)]
    for x in lookups:  # A sum over the block is handed back by its first particle alone.
        is_first = builder.get("index", True, 0, 0).eq(0)
        handed += [found[x] if x.varies else is_first.where(found[x], 0), x.operands[0]]
    effects = [
        x.to(True).put("store", backward_pass.HANDED_BACK, 2 * i) for i, x in enumerate(handed)
    ]
    effects += [found[x].put("write", launch_args.PARTIALS, slot) for slot, x in enumerate(sinks)]
    return Pullback(
        graph.extractor,
        lowered,
        assemble({launch_args.MOVE: effects}),
        faults=[],
        looks=False,
        sinks=np.array([x.detail for x in sinks], np.int64),
        lookups=np.array([x.detail[1] for x in lookups], np.int64),
        draws=builder.count,
        gammas=builder.gammas,
    )


def _with_gradients(
    builder: TermBuilder, lowered: LoweredGraph, graph: Graph, arguments: StepArguments
) -> Iterator[Term]:
    """The terms that read a number of a tensor which requires a gradient."""
    of_row = flatten((arguments.y, arguments.step))
    wanted = {
        area: np.repeat([x.requires_grad for x in tensors], [x.numel() for x in tensors])
        for area, tensors in ((CONSTANTS, graph.constants), (STEP_INPUTS, of_row))
        if tensors
    }
    for term in builder.terms.values():
        if term.name in ("fetch", "lookup"):
            area, column = term.detail
            if wanted[area][lowered.table[0, column] :][:1].any():
                yield term
