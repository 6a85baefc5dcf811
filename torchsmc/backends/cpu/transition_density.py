"""Builds the smoothers' programs, which evaluate the transition density and any additive term."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.ir import step_layout
from ...compiler.ir.lowering import InputSource, LoweredGraph
from ...compiler.ir.segments import CONSTANTS, NEW, OLD, SCALARS, STEP_INPUTS, WORK
from ...compiler.ir.smc_step import (
    LAST_RANK,
    KernelConfig,
    ParticleTerms,
    StepBuilder,
    write_partials,
)
from ...compiler.ir.terms import Level, Term, TermBuilder
from ...compiler.trace.cache_key import KeyedTrace
from ...compiler.trace.filter_steps import TRACED_PARTICLES
from ...compiler.trace.graph import Graph
from ...compiler.trace.revalidate import validate_new_graph
from ...compiler.trace.traced_model import TracedModel
from ...compiler.trace.validate import trace_and_validate, trace_unchecked
from ...core.backend import Parameters, Task
from ...data.series import Observation, Step
from ...model.deferred_checks import CheckValues
from ...model.joint_density import StepDensity
from ...tensors.pytree import State, find_instances, leaves, replace_instances, tree_map
from ..common.programs import LoadedProgram, Program, load_program
from .kernel import smoother_state
from .vm.assembler import Assembly, assemble


class AdditiveTerm(NamedTuple):
    """The term that `AdditiveSmoother` sums, and the number of ancestors that it averages over."""

    term: Callable[..., State]
    draws: int


class _TransitionArguments(NamedTuple):
    """The arguments of the traced function. Their tensors, in order, are the graph's inputs."""

    parameters: Parameters | None
    before: State
    after: State
    y: Tensor
    step: Step


class _TransitionOutputs(NamedTuple):
    """The results of the traced function."""

    log_density: Tensor
    check_values: CheckValues
    term: State | None


@dataclass(frozen=True)
class TransitionCompiler:
    """Traces and lowers a model's transition density. Use it inside `model_context`.

    Attributes:
        task: Its series has at least two rows. Its particles are an example, from any step.
        kernel_config: The configuration of the stored generations.
        all_pairs: Whether a tile of ancestors is scored against one state, and not one state each.
        additive: The term to sum, for PaRIS.
        is_validated: Whether the filter's own trace has just validated the transition.
    """

    task: Task
    kernel_config: KernelConfig
    all_pairs: bool = False
    additive: AdditiveTerm | None = None
    is_validated: bool = False

    def stacked_inputs(self) -> tuple[Observation, Step]:
        """Return the observations and steps that the program reads, stacked over the series."""
        series = self.task.series
        y = series.y.new_empty(len(series), 0)  # Only an additive term reads y.
        if self.additive is not None:
            y = Observation(series.y, series.seen).with_nans()
        return Observation(y), series.stacked_steps()

    @torch.no_grad()
    def load(self) -> tuple[LoadedProgram, State]:
        """Return the program, and the additive term's value for the particles that were traced."""
        arguments = self._example_arguments(TRACED_PARTICLES)
        trace = trace_unchecked if self.is_validated else trace_and_validate
        keyed = trace(self._evaluate, arguments)

        def lower(graph: Graph) -> Program:
            program = self._lower(graph, keyed, arguments)
            self._validate(graph, arguments)
            return program

        draws = self.additive and self.additive.draws
        purpose = (TransitionCompiler, self.kernel_config, self.all_pairs, draws, keyed.code)
        return load_program(keyed, purpose, lower), keyed.trace.result.term

    def _example_arguments(self, size: int) -> _TransitionArguments:
        order = torch.arange(size)
        state, parametric = self.task.model.signature.state, self.task.parametric
        x = tree_map(lambda _, leaf: leaf[order % len(leaf)], state, self.task.particles)
        y = self.stacked_inputs()[0].value[1]
        return _TransitionArguments(
            parametric and parametric.parameters, x, x, y, self.task.series.step(1)
        )

    def _evaluate(
        self, parameters: Parameters | None, before: State, after: State, y: Tensor, step: Step
    ) -> _TransitionOutputs:
        """Compute log f(after | before) and any additive term. This function is traced."""
        signature, declared = self.task.model.signature, self.task.config.model
        if self.task.parametric is not None and parameters is not None:
            _, declared = self.task.parametric.build(parameters)
        shape = torch.Size([len(leaves(before)[0]), *signature.batch])
        model = TracedModel(declared, signature, shape)
        log_density = StepDensity(model, before, step).log_prior(after).expand(shape)
        term = None
        if self.additive is not None:
            term = self.additive.term(before, after, y, step)
            if any(x.shape[: len(shape)] != shape for x in leaves(term)):
                raise Unsupported("the term does not have a value for each particle")
        return _TransitionOutputs(log_density, model.check_values, term)

    def _validate(self, graph: Graph, arguments: _TransitionArguments) -> None:
        """Check a new graph at the last step, with more particles and with other parameters."""
        series, parametric = self.task.series, self.task.parametric
        last = series.data.steps[-1]
        others = parametric and arguments._replace(parameters=parametric.other_parameters)
        validate_new_graph(
            self._evaluate,
            graph,
            arguments,
            last,
            self._example_arguments(TRACED_PARTICLES + 1),
            others,
        )

    def _lower(self, graph: Graph, keyed: KeyedTrace, arguments: _TransitionArguments) -> Program:
        step_builder = _SmootherBuilder(self.kernel_config, TermBuilder())
        lead = (TRACED_PARTICLES, *self.task.model.signature.batch)
        after = step_builder.shared_state() if self.all_pairs else step_builder.state_per_lane()
        sources = [
            *[CONSTANTS] * len(find_instances(arguments.parameters)),
            *_split_by_leaf(step_builder.ancestor, arguments.before, lead),
            *_split_by_leaf(after, arguments.after, lead),
            *[STEP_INPUTS] * len(find_instances((arguments.y, arguments.step))),
        ]
        lowered = LoweredGraph(graph, step_builder.builder, lead, sources)

        (log_density,), check_values, term = replace_instances(keyed.trace.result, lowered.outputs)
        keyed_checks = [(key, x) for key, (x,) in check_values.items()]
        checks = lowered.checks_for((log_density, check_values))
        density = ParticleTerms([], log_density, keyed_checks, checks)
        if self.all_pairs:
            code = step_builder.assemble_backward_weights(density)
        elif self.additive is None:
            code = step_builder.assemble_chains(density)
        else:
            term_checks = lowered.checks_for(term)
            summands = ParticleTerms(find_instances(term, Term), log_density, [], term_checks)
            code = step_builder.assemble_paris(density, summands, self.additive.draws)
        return Program(graph.extractor, lowered, code, step_builder.errors, has_lookahead=False)


def _split_by_leaf(
    coordinates: list[Term], x: State, lead: tuple[int, ...]
) -> Iterator[InputSource]:
    """Yield the coordinates that belong to each leaf of the state `x`."""
    supply = iter(coordinates)
    for leaf in leaves(x):
        yield [next(supply) for _ in range(math.prod(leaf.shape[len(lead) :]))]


class _SmootherBuilder(StepBuilder):
    """Builds the routines that `kernel.smoother_state` lists."""

    def state_per_lane(self) -> list[Term]:
        """Return the coordinates of the later state, where each lane has its own state."""
        return [
            self.builder.get("load", is_f64, NEW, column) for column, is_f64 in self.config.columns
        ]

    def shared_state(self) -> list[Term]:
        """Return the coordinates of a later state that all lanes share.

        This state changes more often than the ancestors do, so its terms must not be hoisted.
        """
        return [
            self.builder.make(
                "read", is_f64, detail=(SCALARS, slot), level=Level.DRAW, varies=False
            )
            for slot, (_, is_f64) in enumerate(self.config.columns)
        ]

    def assemble_backward_weights(self, density: ParticleTerms) -> Assembly:
        """Assemble the routine that computes the backward weights of a tile of ancestors."""
        flags = self._all_flags(density)
        largest, scaled = self._scaled(self._load(OLD, step_layout.LOG_WEIGHTS) + density.log_ratio)
        partials = write_partials(
            {step_layout.LARGEST: largest, step_layout.RELATIVE_SUM: scaled.reduce_tile("sum")}
        )
        effects = [*flags, scaled.put("store", WORK, smoother_state.SCALED), *partials]
        return assemble({smoother_state.BACKWARD_WEIGHTS: effects}, smoother_state.BACKWARD_WEIGHTS)

    def assemble_chains(self, density: ParticleTerms) -> Assembly:
        """Assemble the routines of Metropolis chains over the ancestors."""
        return assemble(self._chains(density))

    def assemble_paris(
        self, density: ParticleTerms, summands: ParticleTerms, draws: int
    ) -> Assembly:
        """Assemble the routines of the chains, and of the sums that are averaged over them."""
        routines = self._chains(density)
        added = self._all_flags(summands)
        weight = self._load(NEW, step_layout.LOG_WEIGHTS).exp().to(True)
        partials = {len(summands.new): weight.reduce_tile("sum")}
        for number, summand in enumerate(summands.new):
            inherited = self.builder.get("gather", True, smoother_state.OLD_SUMS, 2 * number)
            previous = self.builder.get("load", True, smoother_state.NEW_SUMS, 2 * number)
            extended = previous + (inherited + summand) * (1 / draws)
            added.append(extended.put("store", smoother_state.NEW_SUMS, 2 * number))
            partials[number] = weight.eq(0).where(0, weight * previous).reduce_tile("sum")
        return assemble(
            routines
            | {smoother_state.ADD_TERM: added, smoother_state.MEAN: write_partials(partials)}
        )

    def _chains(self, density: ParticleTerms) -> dict[int, list[Term]]:
        flags = self._all_flags(density)
        weight = self._load(OLD, step_layout.LOG_WEIGHTS).exp()
        proposed = density.log_ratio.to(self.config.is_f64)
        current = self._load(WORK, smoother_state.LOG_DENSITY)
        accepted = self.builder.draw("uniform", self.config.is_f64).log() < proposed - current
        return {
            smoother_state.ACCUMULATE_WEIGHTS: [
                weight.put("accumulate", WORK, smoother_state.CUMULATIVE)
            ],
            smoother_state.START_CHAINS: [
                *flags,
                proposed.put("store", WORK, smoother_state.LOG_DENSITY),
            ],
            smoother_state.MOVE_CHAINS: [
                *flags,
                accepted.put("store", WORK, smoother_state.ACCEPTED),
                accepted.where(proposed, current).put("store", WORK, smoother_state.LOG_DENSITY),
            ],
        }

    def _all_flags(self, part: ParticleTerms) -> list[Term]:
        """Set the error flags for every ancestor, even one of zero weight, as eager code does."""
        self.builder.rank = LAST_RANK
        return self._flags(part, self.builder.number(1, False), None)
