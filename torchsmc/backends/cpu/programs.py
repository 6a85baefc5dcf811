"""From the trace of a step to its program, by way of a cache of structures."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...compiler.ir.lowering import InputSource, LoweredGraph
from ...compiler.ir.smc_step import KernelConfig, ParticleTerms, StepBuilder
from ...compiler.ir.terms import Term, TermBuilder
from ...compiler.nests import flatten, refill
from ...compiler.trace.cache import LRUCache
from ...compiler.trace.cache_key import KeyedTrace
from ...compiler.trace.constants import ConstantExtractor
from ...compiler.trace.filter_steps import StepArguments, StepTrace
from ...compiler.trace.graph import Graph
from ...compiler.trace.time_expressions import TimeExpressions
from ...compiler.trace.traced_model import CheckKey
from ...core.accumulator import ErrorSource, InvalidOperation
from ...data.series import Missingness
from ...tensors.pytree import State, leaves
from .block_filter import PatchRoutines
from .launch import Runnable
from .step_inputs import Rows, require_exact
from .vm.assembler import Assembly
from .vm.frame import CONSTANTS, STEP_INPUTS


@dataclass(frozen=True)
class Program:
    """The routines for every step whose trace has one structure. It holds none of their numbers.

    Attributes:
        harvest: Where a trace has those.
        lowered: Where the routines fetch them from.
        code: The routines.
        faults: What each of the flags that they may raise stands for.
        looks: Whether they include a lookahead.
        is_blind: Whether they are for steps at which nothing is observed.
    """

    extractor: ConstantExtractor
    lowered: LoweredGraph
    code: Assembly
    faults: list[ErrorSource]
    looks: bool
    is_blind: bool = field(default=False, kw_only=True)

    def constants_of(self, keyed: KeyedTrace) -> list[Tensor] | None:
        """Those of a trace, or None if it differs in a number that is written into the code."""
        if not self.extractor.fits(keyed):
            return None
        constants = self.extractor.constants(keyed)
        return constants if self.lowered.fits(constants) else None


class Loaded(NamedTuple):
    """A program with the numbers of one run.

    Attributes:
        constants: The area `CONSTANTS`. Its first entries are left for a sweep's parameters.
        timetable: How the last numbers of a row follow from the step.
    """

    program: Program
    constants: np.ndarray
    time_expressions: TimeExpressions

    def with_rows(self, rows: Rows, is_first: bool = False) -> Runnable:
        """As a launch takes it."""
        return Runnable(
            code=self.program.code,
            table=self.program.lowered.table,
            constants=self.constants,
            rows=rows.numbers,
            is_first=is_first,
            looks=self.program.looks,
            faults=len(self.program.faults),
            is_blind=self.program.is_blind,
        )


_PROGRAMS: LRUCache[Program] = LRUCache()


def loaded(keyed: KeyedTrace, purpose: Hashable, lower: Callable[[Graph], Program]) -> Loaded:
    """The program of a trace for some purpose. `lower` makes it, if none is kept that fits."""
    key = (keyed.structure, purpose)
    program = _PROGRAMS.get(key)
    constants = None if program is None else program.constants_of(keyed)
    if program is None or constants is None:
        graph = Graph.of(keyed, fuse_fills=False)
        program = _PROGRAMS.put(key, lower(graph))
        constants = graph.constants
    require_exact(constants)
    return Loaded(program, program.lowered.constant_pool(constants), keyed.trace.time_expressions)


def loaded_step(trace: StepTrace, form: KernelConfig) -> Loaded:
    """The program of a filter's step."""
    gaps = trace.arguments.y.missingness
    is_first = trace.arguments.x is None

    def lower(graph: Graph) -> Program:
        if form.unit_blocks:
            return step_program(graph, trace, PatchRoutines(form, is_blind=gaps is Missingness.ALL))
        routines = StepBuilder(form, builder := TermBuilder())
        if form.rqmc:
            builder.rqmc_key = builder.number(0, False) if is_first else routines.ancestor[0]
        return step_program(graph, trace, routines)

    purpose = (form, is_first, gaps)
    return loaded(trace.validated.keyed, purpose, lower)


def step_program(
    graph: Graph, trace: StepTrace, routines: StepBuilder, kept: Sequence[Term] = ()
) -> Program:
    """Lower a step. Columns of the form that the state leaves over hold `kept`, and then zeros."""
    lead = tuple(trace.arguments.places.shape)
    feeds = feeds_of(trace.arguments, routines.ancestor)
    lowered = LoweredGraph(
        graph, routines.builder, lead, feeds, allow_large_products=bool(routines.form.unit_blocks)
    )

    def terms_of(
        new: State, log_ratio: list[Term], check_values: dict[CheckKey, list[Term]]
    ) -> ParticleTerms:
        checks = lowered.checks_for(flatten((new, log_ratio, check_values), Term))
        columns = [*(x for leaf in leaves(new) for x in leaf), *kept]
        spare = len(routines.ancestor) - len(columns)
        return ParticleTerms(
            new=columns + [routines.builder.number(0, True)] * spare,
            log_ratio=log_ratio[0],
            check_values=[(mark, x) for mark, (x,) in check_values.items()],
            checks=[
                (InvalidOperation(check.method, *check.kind), check.failed) for check in checks
            ],
            by_unit=log_ratio,
        )

    look, move = refill(trace.validated.keyed.trace.result, lowered.outputs)
    code = routines.assembled(terms_of(*move), look and terms_of(*look))
    is_blind = trace.arguments.y.missingness is Missingness.ALL
    looks = look is not None
    return Program(graph.extractor, lowered, code, routines.faults, looks, is_blind=is_blind)


def feeds_of(arguments: StepArguments, ancestor: Sequence[Term]) -> list[InputSource]:
    """Where the kernel has each tensor of the arguments."""
    feeds: list[InputSource] = [CONSTANTS] * len(flatten(arguments.parameters))
    coordinates = iter(ancestor)
    for leaf in leaves(arguments.x):
        event = leaf.shape[arguments.places.dim() :]
        feeds.append([next(coordinates) for _ in range(event.numel())])
    feeds += [STEP_INPUTS] * len(flatten((arguments.y, arguments.step)))
    return [*feeds, [ancestor[0].builder.get("index", True, 0, 0)]]
