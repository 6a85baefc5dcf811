"""The program of a pair of states, one step apart: the transition's density, and any term."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir.lowering import InputSource, LoweredGraph
from ...compiler.ir.smc_step import (
    LAST_RANK,
    KernelConfig,
    ParticleTerms,
    StepBuilder,
    write_partials,
)
from ...compiler.ir.terms import Level, Term, TermBuilder
from ...compiler.nests import flatten, refill
from ...compiler.trace.cache_key import KeyedTrace
from ...compiler.trace.filter_steps import TRACED_PARTICLES
from ...compiler.trace.graph import Graph
from ...compiler.trace.revalidate import validate_new_graph
from ...compiler.trace.traced_model import TracedModel
from ...compiler.trace.validate import ValidatedTrace, trace_and_validate, trace_unchecked
from ...core.accumulator import InvalidOperation
from ...core.backend import Parameters, Task
from ...data.series import Observation, Step
from ...model.deferred_checks import CheckValues
from ...tensors.pytree import State, leaves, tree_map
from .kernel import launch_args, smoother_state
from .programs import Loaded, Program, loaded
from .vm.assembler import Assembly, assemble
from .vm.frame import CONSTANTS, STEP_INPUTS


class AdditiveTerm(NamedTuple):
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
    check_values: CheckValues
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
    form: KernelConfig
    is_table: bool = False
    additive: AdditiveTerm | None = None
    is_vouched: bool = False

    def stacked(self) -> tuple[Observation, Step]:
        """What the program fetches from its rows."""
        series = self.task.series
        steps = range(series.data.start, series.data.start + len(series))
        y = series.y.new_empty(len(series), 0)  # Only a term sees y.
        if self.additive is not None:
            y = Observation(series.y, series.seen).with_nans()
        return Observation(y), Step(steps, series.data.inputs)

    @torch.no_grad()
    def loaded(self) -> tuple[Loaded, State]:
        """The program, and the term of the few particles that were traced."""
        pair = self._pair(TRACED_PARTICLES)
        if self.is_vouched:
            keyed, code = ValidatedTrace(trace_unchecked(self._reach, pair), frozenset())
        else:
            keyed, code = trace_and_validate(self._reach, pair)

        def lower(graph: Graph) -> Program:
            program = self._lowered(graph, keyed, pair)
            self._confirm(graph, pair)
            return program

        purpose = (Pairs, self.form, self.is_table, self.additive and self.additive.draws, code)
        return loaded(keyed, purpose, lower), keyed.trace.result.term

    def _pair(self, size: int) -> _Pair:
        order = torch.arange(size)
        state, parametric = self.task.model.signature.state, self.task.parametric
        x = tree_map(lambda _, leaf: leaf[order % len(leaf)], state, self.task.particles)
        y = self.stacked()[0].value[1]
        return _Pair(parametric and parametric.parameters, x, x, y, self.task.series.data.step(1))

    def _reach(
        self, parameters: Parameters | None, before: State, after: State, y: Tensor, step: Step
    ) -> _Reached:
        signature, declared = self.task.model.signature, self.task.config.model
        if self.task.parametric is not None and parameters is not None:
            _, declared = self.task.parametric.build(parameters)
        shape = torch.Size([len(leaves(before)[0]), *signature.batch])
        model = TracedModel(declared, signature, shape)
        log_density = model.prior(before, step).log_density(after).expand(shape)
        term = None
        if self.additive is not None:
            term = self.additive.term(before, after, y, step)
            if any(x.shape[: len(shape)] != shape for x in leaves(term)):
                raise Unsupported("the term does not have a value for each particle")
        return _Reached(log_density, model.check_values, term)

    def _confirm(self, graph: Graph, pair: _Pair) -> None:
        series, parametric = self.task.series, self.task.parametric
        last = series.data.start + len(series) - 1
        others = parametric and pair._replace(parameters=parametric.other_parameters)
        validate_new_graph(self._reach, graph, pair, last, self._pair(TRACED_PARTICLES + 1), others)

    def _lowered(self, graph: Graph, keyed: KeyedTrace, pair: _Pair) -> Program:
        routines = _PairRoutines(self.form, TermBuilder())
        lead = (TRACED_PARTICLES, *self.task.model.signature.batch)
        after = routines.given() if self.is_table else routines.following()
        feeds = [
            *[CONSTANTS] * len(flatten(pair.parameters)),
            *_by_leaf(routines.ancestor, pair.before, lead),
            *_by_leaf(after, pair.after, lead),
            *[STEP_INPUTS] * len(flatten((pair.y, pair.step))),
        ]
        lowered = LoweredGraph(graph, routines.builder, lead, feeds)

        def checks(outputs: object) -> list[tuple[InvalidOperation, Term]]:
            found = lowered.checks_for(flatten(outputs, Term))
            return [(InvalidOperation(check.method, *check.kind), check.failed) for check in found]

        (log_density,), check_values, term = refill(keyed.trace.result, lowered.outputs)
        marked = [(mark, x) for mark, (x,) in check_values.items()]
        reach = ParticleTerms([], log_density, marked, checks((log_density, check_values)))
        if self.is_table:
            code = routines.for_tables(reach)
        elif self.additive is None:
            code = routines.for_chains(reach)
        else:
            summands = ParticleTerms(flatten(term, Term), log_density, [], checks(term))
            code = routines.for_sums(reach, summands, self.additive.draws)
        return Program(graph.extractor, lowered, code, routines.faults, looks=False)


def _by_leaf(coordinates: list[Term], x: State, lead: tuple[int, ...]) -> Iterator[InputSource]:
    supply = iter(coordinates)
    for leaf in leaves(x):
        yield [next(supply) for _ in range(math.prod(leaf.shape[len(lead) :]))]


class _PairRoutines(StepBuilder):
    """Writes the routines that `kernel.walker` names."""

    def following(self) -> list[Term]:
        """The coordinates of the later state, where each lane has its own."""
        return [
            self.builder.get("load", is_f64, launch_args.NEW, column)
            for column, is_f64 in self.form.columns
        ]

    def given(self) -> list[Term]:
        """The same where all lanes have one, which changes more often than the ancestors do."""
        return [
            self.builder.make(
                "read", is_f64, detail=(launch_args.SCALARS, slot), level=Level.DRAW, varies=False
            )
            for slot, (_, is_f64) in enumerate(self.form.columns)
        ]

    def for_tables(self, reach: ParticleTerms) -> Assembly:
        """The backward weights of a block of ancestors."""
        flags = self._all_flags(reach)
        top, scaled = self._scaled(
            self._load(launch_args.OLD, launch_args.LOG_WEIGHTS) + reach.log_ratio
        )
        tallies = write_partials(
            {launch_args.LARGEST: top, launch_args.RELATIVE_SUM: scaled.across("sum")}
        )
        effects = [*flags, scaled.put("store", launch_args.WORK, smoother_state.SCALED), *tallies]
        return assemble({smoother_state.TABULATE: effects}, smoother_state.TABULATE)

    def for_chains(self, reach: ParticleTerms) -> Assembly:
        """Metropolis chains over the ancestors."""
        return assemble(self._chains(reach))

    def for_sums(self, reach: ParticleTerms, summands: ParticleTerms, draws: int) -> Assembly:
        """Those chains, and the sums that are averaged over them."""
        routines = self._chains(reach)
        added = self._all_flags(summands)
        weight = self._load(launch_args.NEW, launch_args.LOG_WEIGHTS).exp().to(True)
        tallies = {len(summands.new): weight.across("sum")}
        for number, summand in enumerate(summands.new):
            inherited = self.builder.get("gather", True, smoother_state.OLD_SUMS, 2 * number)
            own = self.builder.get("load", True, smoother_state.NEW_SUMS, 2 * number)
            extended = own + (inherited + summand) * (1 / draws)
            added.append(extended.put("store", smoother_state.NEW_SUMS, 2 * number))
            tallies[number] = weight.eq(0).where(0, weight * own).across("sum")
        return assemble(
            routines | {smoother_state.ADD: added, smoother_state.MEAN: write_partials(tallies)}
        )

    def _chains(self, reach: ParticleTerms) -> dict[int, list[Term]]:
        flags = self._all_flags(reach)
        weight = self._load(launch_args.OLD, launch_args.LOG_WEIGHTS).exp()
        proposed = reach.log_ratio.to(self.form.is_f64)
        current = self._load(launch_args.WORK, smoother_state.REACH)
        accepted = self.builder.draw("uniform", self.form.is_f64).log() < proposed - current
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

    def _all_flags(self, part: ParticleTerms) -> list[Term]:
        """As eagerly, an ancestor's faults count whether or not it has any weight."""
        self.builder.rank = LAST_RANK
        return self._flags(part, self.builder.number(1, False), None)
