"""The program of a pair of states, one step apart: the transition's density, and any term."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir.lowering import Feed, Lowered
from ...compiler.ir.smc_step import LAST, Form, Routines, Terms, tallied
from ...compiler.ir.terms import Level, Sheet, Term
from ...compiler.nests import flatten, refill
from ...compiler.trace.cache_key import Outline
from ...compiler.trace.filter_steps import FEW
from ...compiler.trace.graph import Graph
from ...compiler.trace.revalidate import confirm_anew
from ...compiler.trace.traced_model import Watched
from ...compiler.trace.validate import Vouched, traced, vouched
from ...core.accumulator import Breach
from ...core.backend import Parameters, Task
from ...data.series import Observation, Step
from ...model.deferred_checks import Witnesses
from ...tensors.pytree import State, leaves, tree_map
from .kernel import launch_args, smoother_state
from .programs import Loaded, Program, loaded
from .vm.assembler import Assembly, assemble
from .vm.frame import CONSTANTS, ROW


class Additive(NamedTuple):
    """What `AdditiveSmoother` sums, and over how many ancestors it averages."""

    term: Callable[..., State]
    draws: int


class _Pair(NamedTuple):
    """What is traced on. Its tensors, in this order, are the inputs of the graph."""

    parameters: Parameters | None
    before: State
    after: State
    y: Tensor
    step: Step


class _Reached(NamedTuple):
    """What the trace returns."""

    log_density: Tensor
    witnesses: Witnesses
    term: State


@dataclass(frozen=True)
class Pairs:
    """Traces and lowers the pairs of a task. Use it under the model's `settings`.

    Attributes:
        task: Its series has at least two rows. Its particles are an example, of any step.
        form: That of the generations.
        is_table: Whether a block of ancestors is asked about one state, and not one each.
        additive: What is summed, if anything is.
        is_vouched: Whether the filter's own trace has just vouched for the transition.
    """

    task: Task
    form: Form
    is_table: bool = False
    additive: Additive | None = None
    is_vouched: bool = False

    def stacked(self) -> tuple[Observation, Step]:
        """What the program fetches from its rows."""
        series = self.task.series
        steps = range(series.data.start, series.data.start + len(series))
        y = series.y.new_empty(len(series), 0)  # Only a term sees y.
        if self.additive is not None:
            y = Observation(series.y, series.seen).as_given()
        return Observation(y), Step(steps, series.data.inputs)

    @torch.no_grad()
    def loaded(self) -> tuple[Loaded, State]:
        """The program, and the term of the few particles that were traced."""
        pair = self._pair(FEW)
        if self.is_vouched:
            outline, code = Vouched(traced(self._reach, pair), frozenset())
        else:
            outline, code = vouched(self._reach, pair)

        def lower(graph: Graph) -> Program:
            program = self._lowered(graph, outline, pair)
            self._confirm(graph, pair)
            return program

        purpose = (Pairs, self.form, self.is_table, self.additive and self.additive.draws, code)
        return loaded(outline, purpose, lower), outline.trace.result.term

    def _pair(self, size: int) -> _Pair:
        order = torch.arange(size)
        state, source = self.task.model.layout.state, self.task.source
        x = tree_map(lambda _, leaf: leaf[order % len(leaf)], state, self.task.particles)
        y = self.stacked()[0].value[1]
        return _Pair(source and source.parameters, x, x, y, self.task.series.data.step(1))

    def _reach(
        self, parameters: Parameters | None, before: State, after: State, y: Tensor, step: Step
    ) -> _Reached:
        layout, declared = self.task.model.layout, self.task.plan.model
        if self.task.source is not None and parameters is not None:
            _, declared = self.task.source.build(parameters)
        shape = torch.Size([len(leaves(before)[0]), *layout.batch])
        model = Watched(declared, layout, shape)
        log_density = model.prior(before, step).log_density(after).expand(shape)
        term = None
        if self.additive is not None:
            term = self.additive.term(before, after, y, step)
            if any(x.shape[: len(shape)] != shape for x in leaves(term)):
                raise Unsupported("the term does not have a value for each particle")
        return _Reached(log_density, model.witnesses, term)

    def _confirm(self, graph: Graph, pair: _Pair) -> None:
        series, source = self.task.series, self.task.source
        last = series.data.start + len(series) - 1
        others = source and pair._replace(parameters=source.others)
        confirm_anew(self._reach, graph, pair, last, self._pair(FEW + 1), others)

    def _lowered(self, graph: Graph, outline: Outline, pair: _Pair) -> Program:
        routines = _PairRoutines(self.form, Sheet())
        lead = (FEW, *self.task.model.layout.batch)
        after = routines.given() if self.is_table else routines.following()
        feeds = [
            *[CONSTANTS] * len(flatten(pair.parameters)),
            *_by_leaf(routines.ancestor, pair.before, lead),
            *_by_leaf(after, pair.after, lead),
            *[ROW] * len(flatten((pair.y, pair.step))),
        ]
        lowered = Lowered(graph, routines.sheet, lead, feeds)

        def checks(outputs: object) -> list[tuple[Breach, Term]]:
            found = lowered.checks_behind(flatten(outputs, Term))
            return [(Breach(check.method, *check.kind), check.failed) for check in found]

        (log_density,), witnesses, term = refill(outline.trace.result, lowered.outputs)
        marked = [(mark, x) for mark, (x,) in witnesses.items()]
        reach = Terms([], log_density, marked, checks((log_density, witnesses)))
        if self.is_table:
            code = routines.for_tables(reach)
        elif self.additive is None:
            code = routines.for_chains(reach)
        else:
            summands = Terms(flatten(term, Term), log_density, [], checks(term))
            code = routines.for_sums(reach, summands, self.additive.draws)
        return Program(graph.harvest, lowered, code, routines.faults, looks=False)


def _by_leaf(coordinates: list[Term], x: State, lead: tuple[int, ...]) -> Iterator[Feed]:
    supply = iter(coordinates)
    for leaf in leaves(x):
        yield [next(supply) for _ in range(math.prod(leaf.shape[len(lead) :]))]


class _PairRoutines(Routines):
    """Writes the routines that `kernel.walker` names."""

    def following(self) -> list[Term]:
        """The coordinates of the later state, where each lane has its own."""
        return [
            self.sheet.get("load", wide, launch_args.NEW, column)
            for column, wide in self.form.columns
        ]

    def given(self) -> list[Term]:
        """The same where all lanes have one, which changes more often than the ancestors do."""
        return [
            self.sheet.make(
                "read", wide, detail=(launch_args.GIVEN, slot), level=Level.DRAW, varies=False
            )
            for slot, (_, wide) in enumerate(self.form.columns)
        ]

    def for_tables(self, reach: Terms) -> Assembly:
        """The backward weights of a block of ancestors."""
        flags = self._all_flags(reach)
        top, scaled = self._scaled(
            self._load(launch_args.OLD, launch_args.LOG_WEIGHTS) + reach.log_ratio
        )
        tallies = tallied(
            {launch_args.LARGEST: top, launch_args.RELATIVE_SUM: scaled.across("sum")}
        )
        effects = [*flags, scaled.put("store", launch_args.WORK, smoother_state.SCALED), *tallies]
        return assemble({smoother_state.TABULATE: effects}, smoother_state.TABULATE)

    def for_chains(self, reach: Terms) -> Assembly:
        """Metropolis chains over the ancestors."""
        return assemble(self._chains(reach))

    def for_sums(self, reach: Terms, summands: Terms, draws: int) -> Assembly:
        """Those chains, and the sums that are averaged over them."""
        routines = self._chains(reach)
        added = self._all_flags(summands)
        weight = self._load(launch_args.NEW, launch_args.LOG_WEIGHTS).exp().to(True)
        tallies = {len(summands.new): weight.across("sum")}
        for number, summand in enumerate(summands.new):
            inherited = self.sheet.get("gather", True, smoother_state.OLD_SUMS, 2 * number)
            own = self.sheet.get("load", True, smoother_state.NEW_SUMS, 2 * number)
            extended = own + (inherited + summand) * (1 / draws)
            added.append(extended.put("store", smoother_state.NEW_SUMS, 2 * number))
            tallies[number] = weight.eq(0).where(0, weight * own).across("sum")
        return assemble(
            routines | {smoother_state.ADD: added, smoother_state.MEAN: tallied(tallies)}
        )

    def _chains(self, reach: Terms) -> dict[int, list[Term]]:
        flags = self._all_flags(reach)
        weight = self._load(launch_args.OLD, launch_args.LOG_WEIGHTS).exp()
        proposed = reach.log_ratio.to(self.form.wide)
        current = self._load(launch_args.WORK, smoother_state.REACH)
        accepted = self.sheet.draw("uniform", self.form.wide).log() < proposed - current
        return {
            smoother_state.WEIGH: [
                weight.put("accumulate", launch_args.WORK, smoother_state.CUMULATIVE)
            ],
            smoother_state.START: [
                *flags,
                proposed.put("store", launch_args.WORK, smoother_state.REACH),
            ],
            smoother_state.TRY: [
                *flags,
                accepted.put("store", launch_args.WORK, smoother_state.ACCEPTED),
                accepted.where(proposed, current).put(
                    "store", launch_args.WORK, smoother_state.REACH
                ),
            ],
        }

    def _all_flags(self, part: Terms) -> list[Term]:
        """As eagerly, an ancestor's faults count whether or not it has any weight."""
        self.sheet.rank = LAST
        return self._flags(part, self.sheet.number(1, False), None)
