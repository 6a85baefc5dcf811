"""Traces each kind of step in a series, on a few particles."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.backend import Parameters, ParametricFilter
from ...core.config import FilterConfig
from ...core.move import move_particles
from ...core.step import first_stage_log_weights
from ...data.series import Missingness, Observation, Series, Step
from ...data.signature import ModelSignature
from ...distributions.counts import SMALL_COUNT
from ...distributions.densities import assume_small_counts
from ...model.adapter import BoundModel
from ...model.deferred_checks import CheckValues
from ...tensors.context import set_validation
from ...tensors.pytree import State, pad_right, tree_map
from ...tensors.rng_streams import preserve_rng_state
from ..errors import Unsupported, errors_as_unsupported
from .graph import Graph
from .revalidate import validate_new_graph
from .traced_model import TracedModel
from .validate import ValidatedTrace, trace_and_validate, trace_unchecked

TRACED_PARTICLES = 2
"""The number of particles in a trace."""

StepKind = Missingness | None
"""What decides a step's program: the gaps of its observation, or None for step 0."""


class StepArguments(NamedTuple):
    """What a step is traced on. Their tensors, in this order, are the inputs of its graph."""

    parameters: Parameters | None
    x: State
    y: Observation
    step: Step
    places: Tensor


class Weighed(NamedTuple):
    """What a move or a lookahead gives each particle: a new state, a log ratio, and witnesses."""

    new: State
    log_ratio: Tensor
    check_values: CheckValues


class Outcome(NamedTuple):
    """What a traced step returns."""

    look: Weighed | None
    move: Weighed


class StepTrace(NamedTuple):
    """The trace of one kind of step.

    Attributes:
        last: The last step of that kind.
        is_needed: Whether the series has such a step. If not, it may come later.
        laws: What `transition` and `likelihood` returned.
        is_small: Whether all of y is known to be small, which spares a count's density some care.
    """

    arguments: StepArguments
    validated: ValidatedTrace
    last: int
    is_needed: bool
    distributions: list[object]
    is_small: bool

    @property
    def identity(self) -> Hashable:
        """Equal for traces of the same code, with the same structure and the same zeros."""
        return self.validated.keyed.structure, self.validated.keyed.zeros, self.validated.code


StepTraces = dict[StepKind, StepTrace]


@dataclass(frozen=True)
class StepTracer:
    """Traces the steps of one filter. Use it under the model's `settings`.

    Attributes:
        plan: The filter.
        layout: Its model's.
        source: What to trace in place of the plan's recipe and model.
        looks: Whether to include the recipe's lookahead.
        differentiable: Whether to trace with autograd on, so that a trace shows where it stops.
    """

    config: FilterConfig
    signature: ModelSignature
    parametric: ParametricFilter | None = None
    looks: bool = True
    differentiable: bool = False

    def traces(
        self, series: Series, x: State, is_online: bool, validate: bool = False
    ) -> StepTraces:
        """One for each kind of step, from the particles `x` before the series.

        A kind that is not needed is left out if it cannot be traced. So is step 0, which can be
        taken eagerly.
        """
        traces: StepTraces = {}
        is_small = not is_online and bool(series.y.max() <= SMALL_COUNT)
        for example in _examples(series, is_online):
            with (
                suppress(*() if example.is_needed else (Unsupported,)),
                errors_as_unsupported(),
                torch.set_grad_enabled(self.differentiable),
            ):
                traces[example.kind] = self._trace(example, x, validate, is_small)
            if x is None and None in traces:
                x = traces[None].validated.keyed.trace.result.move.new
            elif x is None:
                with preserve_rng_state(self.signature.device), torch.no_grad():
                    x = self._step(
                        [], False, *self._arguments(x, example.y, example.step, TRACED_PARTICLES)
                    ).move.new
        return traces

    def validate(self, trace: StepTrace) -> None:
        """See `validate_new_graph`."""
        arguments, parametric = trace.arguments, self.parametric
        with torch.set_grad_enabled(self.differentiable):
            graph = Graph.of(trace.validated.keyed, fuse_fills=False)
            wider = self._arguments(arguments.x, arguments.y, arguments.step, TRACED_PARTICLES + 1)
            others = parametric and arguments._replace(parameters=parametric.other_parameters)
            validate_new_graph(
                partial(self._step, [], trace.is_small), graph, arguments, trace.last, wider, others
            )

    def _trace(self, example: "_Example", x: State, validate: bool, is_small: bool) -> StepTrace:
        arguments = self._arguments(x, example.y, example.step, TRACED_PARTICLES)
        distributions: list[object] = []
        function = partial(self._step, distributions, is_small)
        if example.is_followed:
            # Step 0 is taken once, and a later step shows what all of them do unseen.
            with set_validation(validate):
                BoundModel(self.config.model, self.signature).check_initial()
            found = ValidatedTrace(trace_unchecked(function, arguments), frozenset())
        else:
            found = trace_and_validate(function, arguments, validate)
        return StepTrace(arguments, found, example.last, example.is_needed, distributions, is_small)

    def _step(
        self,
        distributions: list[object],
        is_small: bool,
        parameters: Parameters | None,
        x: State,
        y: Observation,
        step: Step,
        places: Tensor,
    ) -> Outcome:
        """The lookahead and the move, with a witness for each particle."""
        recipe, declared = self.config.recipe, self.config.model
        if self.parametric is not None and parameters is not None:
            recipe, declared = self.parametric.build(parameters)
        shape = places.shape
        model = TracedModel(declared, self.signature, shape)
        look = None
        if (
            self.looks
            and recipe.lookahead
            and x is not None
            and y.missingness is not Missingness.ALL
        ):
            with model.separate_checks() as check_values:
                look = Weighed(
                    None, first_stage_log_weights(recipe, model, x, y, step, shape), check_values
                )
        with assume_small_counts(y.value if is_small else None):
            new, log_ratio = move_particles(recipe, model, x, y, step, shape, places)
        distributions[:] = model.distributions
        log_ratio = log_ratio.expand(shape + self.signature.ratio_shape)
        return Outcome(look, Weighed(new, log_ratio, model.check_values))

    def _arguments(self, x: State, y: Observation, step: Step, size: int) -> StepArguments:
        order = torch.arange(size)
        if x is not None:
            x = tree_map(lambda _, leaf: self._few(leaf, order), self.signature.state, x)
        batch = self.signature.batch
        places = pad_right(order, 1 + len(batch)).expand(size, *batch)
        return StepArguments(self.parametric and self.parametric.parameters, x, y, step, places)

    def _few(self, leaf: Tensor, order: Tensor) -> Tensor:
        few = leaf.detach()[order % len(leaf)]
        return few.requires_grad_(self.differentiable and few.is_floating_point())


class _Example(NamedTuple):
    kind: StepKind
    y: Observation
    step: Step
    last: int
    is_needed: bool
    is_followed: bool = False  # Whether it is step 0, and another kind comes after it.


def _examples(series: Series, is_online: bool) -> Iterator[_Example]:
    """Live data may bring any kind. All are traced now, so that all see the same parameters."""
    start = series.data.start
    skipped = 1 if start == 0 else 0  # Step 0 is a kind of its own.
    later = series.missingness[skipped:]
    if start == 0:
        yield _Example(
            None, *series[0], last=0, is_needed=False, is_followed=is_online or bool(later)
        )
    for gaps in Missingness:
        if gaps in later:
            last = start + len(series) - 1 - later[::-1].index(gaps) + is_online
            yield _Example(gaps, *series[skipped + later.index(gaps)], last, is_needed=True)
        elif is_online and (gaps is not Missingness.SOME or series.y[0].numel() > 1):
            y, step = series[0]
            seen = torch.full(y.value.shape, gaps is Missingness.SOME)
            made_up = Observation(y.value, None if gaps is Missingness.NONE else seen, gaps)
            yield _Example(gaps, made_up, step._replace(t=start + 1), start + 2, is_needed=False)
