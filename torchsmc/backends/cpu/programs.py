"""From the trace of a step to its program, by way of a cache of structures."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...compiler.ir.lowering import Feed, Lowered
from ...compiler.ir.smc_step import Form, Routines, Terms
from ...compiler.ir.terms import Sheet, Term
from ...compiler.nests import flatten, refill
from ...compiler.trace.cache import Recent
from ...compiler.trace.cache_key import Outline
from ...compiler.trace.constants import Harvest
from ...compiler.trace.filter_steps import Arguments, StepTrace
from ...compiler.trace.graph import Graph
from ...compiler.trace.time_expressions import Timetable
from ...compiler.trace.traced_model import Mark
from ...core.accumulator import Breach, Fault
from ...data.series import Gaps
from ...tensors.pytree import State, leaves
from .block_filter import PatchRoutines
from .launch import Runnable
from .step_inputs import Rows, require_exact
from .vm.assembler import Assembly
from .vm.frame import CONSTANTS, ROW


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

    harvest: Harvest
    lowered: Lowered
    code: Assembly
    faults: list[Fault]
    looks: bool
    is_blind: bool = field(default=False, kw_only=True)

    def constants_of(self, outline: Outline) -> list[Tensor] | None:
        """Those of a trace, or None if it differs in a number that is written into the code."""
        if not self.harvest.fits(outline):
            return None
        constants = self.harvest.constants(outline)
        return constants if self.lowered.fits(constants) else None


class Loaded(NamedTuple):
    """A program with the numbers of one run.

    Attributes:
        constants: The area `CONSTANTS`. Its first entries are left for a sweep's parameters.
        timetable: How the last numbers of a row follow from the step.
    """

    program: Program
    constants: np.ndarray
    timetable: Timetable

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


_PROGRAMS: Recent[Program] = Recent()


def loaded(outline: Outline, purpose: Hashable, lower: Callable[[Graph], Program]) -> Loaded:
    """The program of a trace for some purpose. `lower` makes it, if none is kept that fits."""
    key = (outline.structure, purpose)
    program = _PROGRAMS.get(key)
    constants = None if program is None else program.constants_of(outline)
    if program is None or constants is None:
        graph = Graph.of(outline, fuse_fills=False)
        program = _PROGRAMS.put(key, lower(graph))
        constants = graph.constants
    require_exact(constants)
    return Loaded(program, program.lowered.pool(constants), outline.trace.timetable)


def loaded_step(trace: StepTrace, form: Form) -> Loaded:
    """The program of a filter's step."""
    gaps = trace.arguments.y.gaps
    is_first = trace.arguments.x is None

    def lower(graph: Graph) -> Program:
        if form.patches:
            return step_program(graph, trace, PatchRoutines(form, is_blind=gaps is Gaps.ALL))
        routines = Routines(form, sheet := Sheet())
        if form.evenly:
            sheet.even_along = sheet.number(0, False) if is_first else routines.ancestor[0]
        return step_program(graph, trace, routines)

    purpose = (form, is_first, gaps)
    return loaded(trace.vouched.outline, purpose, lower)


def step_program(
    graph: Graph, trace: StepTrace, routines: Routines, kept: Sequence[Term] = ()
) -> Program:
    """Lower a step. Columns of the form that the state leaves over hold `kept`, and then zeros."""
    lead = tuple(trace.arguments.places.shape)
    feeds = feeds_of(trace.arguments, routines.ancestor)
    lowered = Lowered(graph, routines.sheet, lead, feeds, is_patient=bool(routines.form.patches))

    def terms_of(new: State, log_ratio: list[Term], witnesses: dict[Mark, list[Term]]) -> Terms:
        checks = lowered.checks_behind(flatten((new, log_ratio, witnesses), Term))
        columns = [*(x for leaf in leaves(new) for x in leaf), *kept]
        spare = len(routines.ancestor) - len(columns)
        return Terms(
            new=columns + [routines.sheet.number(0, True)] * spare,
            log_ratio=log_ratio[0],
            witnesses=[(mark, x) for mark, (x,) in witnesses.items()],
            checks=[(Breach(check.method, *check.kind), check.failed) for check in checks],
            by_unit=log_ratio,
        )

    look, move = refill(trace.vouched.outline.trace.result, lowered.outputs)
    code = routines.assembled(terms_of(*move), look and terms_of(*look))
    is_blind = trace.arguments.y.gaps is Gaps.ALL
    looks = look is not None
    return Program(graph.harvest, lowered, code, routines.faults, looks, is_blind=is_blind)


def feeds_of(arguments: Arguments, ancestor: Sequence[Term]) -> list[Feed]:
    """Where the kernel has each tensor of the arguments."""
    feeds: list[Feed] = [CONSTANTS] * len(flatten(arguments.parameters))
    coordinates = iter(ancestor)
    for leaf in leaves(arguments.x):
        event = leaf.shape[arguments.places.dim() :]
        feeds.append([next(coordinates) for _ in range(event.numel())])
    feeds += [ROW] * len(flatten((arguments.y, arguments.step)))
    return [*feeds, [ancestor[0].sheet.get("index", True, 0, 0)]]
