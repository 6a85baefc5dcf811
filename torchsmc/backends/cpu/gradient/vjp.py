"""The two programs of a differentiable step: a forward one that stores its draws, and its VJP."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

import numpy as np

from ....compiler.ir import step_layout
from ....compiler.ir.autodiff import backpropagate
from ....compiler.ir.lowering import LoweredGraph
from ....compiler.ir.segments import CONSTANTS, NEW, OLD, PARTIALS, SCALARS, STEP_INPUTS
from ....compiler.ir.smc_step import KernelConfig, StepBuilder
from ....compiler.ir.terms import Operand, Term, TermBuilder, stop_gradient
from ....compiler.trace.filter_steps import StepArguments, StepTrace
from ....compiler.trace.graph import Graph
from ....compiler.trace.stop_gradient import insert_stop_gradients
from ....tensors.pytree import find_instances, leaves, replace_instances
from ...common.programs import LoadedProgram, Program, input_sources, load_program, lower_step
from ..kernel import backward_pass
from ..vm.assembler import assemble


@dataclass(frozen=True)
class Pullback(Program):
    """A program that recomputes a step from its stored draws, and backpropagates through it.

    `kernel.backward_pass` runs it.

    Attributes:
        fetches: The segment and the table's column of each fetched number that has a gradient.
        lookups: The table's column of each looked-up number that has a gradient.
        draws: The number of float64 columns that the stored draws take.
        gammas: The columns that hold gamma draws. The column after each holds the shape parameter,
            which `compute_gamma_derivatives` replaces with the draw's derivative.
    """

    fetches: np.ndarray
    lookups: np.ndarray
    draws: int
    gammas: list[int]


def num_draws(pullbacks: Iterable[LoadedProgram]) -> int:
    """Return how many columns of draws a particle needs, for the `Pullback` of any kind of step."""
    return max((cast(Pullback, x.program).draws for x in pullbacks), default=0)


def add_draw_columns(kernel_config: KernelConfig, count: int) -> KernelConfig:
    """Return a configuration whose particles store `count` float64 draws after their state."""
    columns = tuple((column, True) for column in _draw_columns(kernel_config, count))
    return kernel_config._replace(columns=kernel_config.columns + columns)


def load_pullback(trace: StepTrace, kernel_config: KernelConfig) -> LoadedProgram:
    """Return the `Pullback` of a trace."""
    purpose = ("pullback", kernel_config, trace.arguments.x is None, trace.arguments.y.missingness)
    return load_program(
        trace.keyed, purpose, lambda graph: _lower_pullback(graph, trace, kernel_config)
    )


def load_forward_program(trace: StepTrace, kernel_config: KernelConfig) -> LoadedProgram:
    """Return the program that takes a step and stores its draws. See `add_draw_columns`."""

    def lower(graph: Graph) -> Program:
        builder = _DrawRecorder()
        step_builder = StepBuilder(kernel_config, builder)
        step_builder.may_keep_weights = trace.keyed.trace.result.move.keeps_weights
        return lower_step(
            insert_stop_gradients(graph), trace, step_builder, assemble, builder.recorded
        )

    purpose = ("forward", kernel_config, trace.arguments.x is None, trace.arguments.y.missingness)
    return load_program(trace.keyed, purpose, lower)


class _DrawRecorder(TermBuilder):
    """A term builder that lists its random draws, and the shape parameter of each gamma draw."""

    def __init__(self) -> None:
        super().__init__()
        self.recorded: list[Term] = []

    def draw(self, name: str, is_f64: bool, *parameters: Operand) -> Term:
        drawn = super().draw(name, is_f64, *parameters)
        self.recorded.append(drawn)
        if name == "gamma":
            self.recorded.append(self.number(parameters[0], True))
        return drawn


class _DrawReplayer(TermBuilder):
    """A term builder that loads the draws that `_DrawRecorder` listed, in the same order."""

    def __init__(self, kernel_config: KernelConfig) -> None:
        super().__init__()
        self._columns = iter(_draw_columns(kernel_config, 2**30))
        self.count = 0
        self.gammas: list[int] = []

    def draw(self, name: str, is_f64: bool, *parameters: Operand) -> Term:
        column = next(self._columns)
        drawn = self.get("load", True, NEW, column)
        self.count += 1
        if name == "gamma":
            derivative = self.get("load", True, NEW, next(self._columns))
            shape = self.number(parameters[0], True)
            drawn += derivative * (shape - stop_gradient(shape))
            self.count += 1
            self.gammas.append(column)
        return drawn.to(is_f64)


def _draw_columns(kernel_config: KernelConfig, count: int) -> range:
    last, is_f64 = kernel_config.columns[-1]
    first = last + 1 + is_f64
    return range(first, first + 2 * count, 2)


def _lower_pullback(graph: Graph, trace: StepTrace, kernel_config: KernelConfig) -> Pullback:
    builder = _DrawReplayer(kernel_config)
    ancestor = [
        builder.get("gather", is_f64, OLD, column) for column, is_f64 in kernel_config.columns
    ]
    lead = tuple(trace.arguments.indices.shape)
    lowered = LoweredGraph(
        insert_stop_gradients(graph), builder, lead, input_sources(trace.arguments, ancestor)
    )
    lookahead, move = replace_instances(trace.keyed.trace.result, lowered.outputs)
    fetched = list(_differentiable_reads(builder, lowered, graph, trace.arguments))

    builder.rank = max(term.rank for term in builder.terms.values()) + 1
    weight = builder.get("load", kernel_config.is_f64, NEW, step_layout.LOG_WEIGHTS).exp()
    log_sum_adjoint = builder.get("read", True, SCALARS, backward_pass.LOG_SUM_ADJOINT)
    weight_adjoint = builder.get("load", True, backward_pass.ADJOINTS, 0) + weight * log_sum_adjoint
    seeds = [(move.log_ratio[0], weight_adjoint)]
    # Unless the filter is fully adapted, the lookahead cancels out of the weights.
    if lookahead is not None and kernel_config.adapted:
        seeds.append((lookahead.log_ratio[0], weight_adjoint))
    for column, x in enumerate((x for leaf in leaves(move.new) for x in leaf), 1):
        seeds.append((x, builder.get("load", True, backward_pass.ADJOINTS, 2 * column)))
    adjoints = backpropagate(builder, seeds, {*ancestor, *fetched})

    fetches = [x for x in fetched if x in adjoints and x.name == "fetch"]
    lookups = [x for x in fetched if x in adjoints and x.name == "lookup"]
    outputs = [weight_adjoint, *(adjoints.get(x, builder.number(0, True)) for x in ancestor)]
    for x in lookups:  # An adjoint that is summed over the tile is written by its first particle.
        is_first = builder.get("index", True, 0, 0).eq(0)
        outputs += [adjoints[x] if x.varies else is_first.where(adjoints[x], 0), x.operands[0]]
    effects = [
        x.to(True).put("store", backward_pass.OUTPUT_ADJOINTS, 2 * i) for i, x in enumerate(outputs)
    ]
    effects += [adjoints[x].put("write", PARTIALS, slot) for slot, x in enumerate(fetches)]
    return Pullback(
        graph.extractor,
        lowered,
        assemble({step_layout.MOVE: effects}),
        error_sources=[],
        has_lookahead=False,
        fetches=np.array([x.detail for x in fetches], np.int64),
        lookups=np.array([x.detail[1] for x in lookups], np.int64),
        draws=builder.count,
        gammas=builder.gammas,
    )


def _differentiable_reads(
    builder: TermBuilder, lowered: LoweredGraph, graph: Graph, arguments: StepArguments
) -> Iterator[Term]:
    """Yield the terms that read an entry of a tensor that requires a gradient."""
    step_tensors = find_instances((arguments.y, arguments.step))
    constants = [*find_instances(arguments.parameters), *graph.constants]
    wanted = {
        segment: np.repeat([x.requires_grad for x in tensors], [x.numel() for x in tensors])
        for segment, tensors in ((CONSTANTS, constants), (STEP_INPUTS, step_tensors))
        if tensors
    }
    for term in builder.terms.values():
        if term.name in ("fetch", "lookup"):
            segment, column = term.detail
            if wanted[segment][lowered.table[0, column] :][:1].any():
                yield term
