"""Lowers the trace of a step to a program, and caches programs by the trace's structure."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...compiler.ir.lowering import InputSource, LoweredGraph
from ...compiler.ir.segments import CONSTANTS, STEP_INPUTS
from ...compiler.ir.smc_step import KernelConfig, ParticleTerms, StepBuilder
from ...compiler.ir.terms import Term, TermBuilder
from ...compiler.trace.cache import VariantCache
from ...compiler.trace.cache_key import KeyedTrace
from ...compiler.trace.constants import ConstantExtractor
from ...compiler.trace.filter_steps import StepArguments, StepTrace, layout_of_steps
from ...compiler.trace.graph import Graph
from ...compiler.trace.time_expressions import TimeExpressions
from ...compiler.trace.traced_model import CheckKey
from ...core.accumulator import ErrorSource
from ...core.backend import Task
from ...tensors.context import model_context
from ...tensors.pytree import State, find_instances, leaves, replace_instances
from .step_inputs import StepInputs, require_exact_integers

Translate = Callable[[dict[int, list[Term]], int | None], Any]
"""Turns the phases of a step, and the one that is repeated, into a kernel's routines."""


class RunnableProgram(NamedTuple):
    """The program for one kind of step, with the arrays that it reads.

    The caller may change the arrays in place between calls.
    """

    program: "Program"
    constants: np.ndarray
    step_inputs: np.ndarray  # One row for each step, or one row for all steps.
    is_first: bool


@dataclass(frozen=True)
class Program:
    """The routines for every trace of one structure. A program holds no values of constants.

    Attributes:
        extractor: Finds the constants in a trace.
        lowered: Says where the routines fetch each constant from.
        code: The routines, as the kernel's `Translate` gives them.
        error_sources: The check that each error flag stands for.
        has_lookahead: Whether the routines include a lookahead.
        is_unobserved: Whether the routines are for steps with no observation.
        keeps_weights: As for `StepBuilder`.
    """

    extractor: ConstantExtractor
    lowered: LoweredGraph
    code: Any
    error_sources: list[ErrorSource]
    has_lookahead: bool
    is_unobserved: bool = field(default=False, kw_only=True)
    keeps_weights: bool = field(default=False, kw_only=True)

    def constants_of(self, keyed: KeyedTrace) -> list[Tensor] | None:
        """Return a trace's constants, or None if it differs in a value built into the code."""
        if not self.extractor.fits(keyed):
            return None
        constants = [x.cpu() for x in self.extractor.constants(keyed)]
        return constants if self.lowered.fits(constants) else None


class LoadedProgram(NamedTuple):
    """A program with the constants of one run.

    Attributes:
        program: The routines.
        constants: The segment `CONSTANTS`. It starts with the parameters of a parametric filter.
        keyed: The trace that the constants came from.
    """

    program: Program
    constants: np.ndarray
    keyed: KeyedTrace

    @property
    def time_expressions(self) -> TimeExpressions:
        """The expressions in t whose values end each row of step inputs."""
        return self.keyed.trace.time_expressions

    @property
    def captured(self) -> list[Tensor]:
        """The model's tensors, from whose values at the time the constants were computed."""
        return self.keyed.captured

    def with_parameters(self, numbers: np.ndarray) -> "LoadedProgram":
        """Return a copy whose constants start with these numbers."""
        return self._replace(constants=np.concatenate([numbers, self.constants[len(numbers) :]]))

    def equals(self, other: "LoadedProgram") -> bool:
        """Return whether two programs compute the same, from the same constants."""
        return (
            self.keyed.structure == other.keyed.structure
            and self.program.constants_of(other.keyed) is not None
            and self.constants.tobytes() == other.constants.tobytes()
            and repr(self.time_expressions) == repr(other.time_expressions)
        )

    def with_step_inputs(self, step_inputs: StepInputs, is_first: bool = False) -> RunnableProgram:
        """Return the program in the form that `prepare_launch` takes."""
        return RunnableProgram(self.program, self.constants, step_inputs.numbers, is_first)


Programs = dict[Any, LoadedProgram]

_PROGRAMS: VariantCache[Program] = VariantCache()


def programs_for(task: Task, purpose: Hashable, load: Callable[[Task], Programs]) -> Programs:
    """Return `load(task)`, or the programs that a prepared filter holds for this `purpose`."""
    if task.store is None:
        return load(task)
    return task.store.programs((purpose, layout_of_steps(task.series)), task, load)


def load_program(
    keyed: KeyedTrace, purpose: Hashable, lower: Callable[[Graph], Program]
) -> LoadedProgram:
    """Return the program for a trace, with the trace's constants.

    Programs are cached by structure and `purpose`. `lower` is called if no cached program fits.
    """
    key = (keyed.structure, purpose)
    for program in _PROGRAMS.get(key):
        if (constants := program.constants_of(keyed)) is not None:
            break
    else:
        graph = Graph.of(keyed, fuse_fills=False)
        constants = [x.cpu() for x in graph.constants]
        with model_context(torch.get_default_dtype(), torch.device("cpu")):  # Lower on the host.
            program = _PROGRAMS.put(key, lower(replace(graph, constants=constants)))
    require_exact_integers(constants)
    return LoadedProgram(program, program.lowered.constant_pool(constants), keyed)


def new_step_builder(kernel_config: KernelConfig, arguments: StepArguments) -> StepBuilder:
    """Return the builder for a step of a filter that resamples the whole state together."""
    builder = TermBuilder()
    step_builder = StepBuilder(kernel_config, builder)
    if kernel_config.rqmc:
        is_first = arguments.x is None
        builder.rqmc_key = builder.number(0, False) if is_first else step_builder.ancestor[0]
    return step_builder


def load_step_program(
    trace: StepTrace,
    kernel_config: KernelConfig,
    translate: Translate,
    new_builder: Callable[[KernelConfig, StepArguments], StepBuilder] = new_step_builder,
) -> LoadedProgram:
    """Return the program that takes one filter step."""
    arguments = trace.arguments

    def lower(graph: Graph) -> Program:
        return lower_step(graph, trace, new_builder(kernel_config, arguments), translate)

    purpose = kernel_config, translate, arguments.x is None, arguments.y.missingness
    return load_program(trace.keyed, purpose, lower)


def lower_step(
    graph: Graph,
    trace: StepTrace,
    step_builder: StepBuilder,
    translate: Translate,
    extra_columns: Sequence[Term] = (),
) -> Program:
    """Lower the graph of a step to a program.

    If the configuration has more columns than the state, they hold `extra_columns`, then zeros.
    """
    lead = tuple(trace.arguments.indices.shape)
    sources = input_sources(trace.arguments, step_builder.ancestor)
    lowered = LoweredGraph(
        graph,
        step_builder.builder,
        lead,
        sources,
        allow_large_products=bool(step_builder.config.unit_blocks),
    )

    def particle_terms(
        new: State,
        log_ratio: list[Term],
        check_values: dict[CheckKey, list[Term]],
        keeps_weights: bool,
    ) -> ParticleTerms:
        columns = [*(x for leaf in leaves(new) for x in leaf), *extra_columns]
        spare = len(step_builder.ancestor) - len(columns)
        return ParticleTerms(
            new=columns + [step_builder.builder.number(0, True)] * spare,
            log_ratio=step_builder.builder.number(0, False) if keeps_weights else log_ratio[0],
            check_values=[(key, x) for key, (x,) in check_values.items()],
            checks=lowered.checks_for((new, log_ratio, check_values)),
            by_unit=log_ratio,
        )

    lookahead, move = replace_instances(trace.keyed.trace.result, lowered.outputs)
    phases = step_builder.phases(particle_terms(*move), lookahead and particle_terms(*lookahead))
    code = translate(phases, step_builder.repeated_phase)
    is_unobserved = not trace.arguments.y.missingness.has_a_whole_row
    has_lookahead = lookahead is not None
    return Program(
        graph.extractor,
        lowered,
        code,
        step_builder.errors,
        has_lookahead,
        is_unobserved=is_unobserved,
        keeps_weights=step_builder.keeps_weights,
    )


def input_sources(arguments: StepArguments, ancestor: Sequence[Term]) -> list[InputSource]:
    """Return where the kernel finds each tensor of a step's arguments."""
    sources: list[InputSource] = [CONSTANTS] * len(find_instances(arguments.parameters))
    coordinates = iter(ancestor)
    for leaf in leaves(arguments.x):
        event = leaf.shape[arguments.indices.dim() :]
        sources.append([next(coordinates) for _ in range(event.numel())])
    sources += [STEP_INPUTS] * len(find_instances((arguments.y, arguments.step)))
    return [*sources, [ancestor[0].builder.get("index", True, 0, 0)]]
