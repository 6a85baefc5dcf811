"""Traces each kind of step that a filter takes on a series, with a few particles."""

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
from ...data.step import without_idle
from ...distributions.counts import SMALL_COUNT
from ...distributions.densities import assume_small_counts
from ...model.adapter import BoundModel
from ...model.deferred_checks import CheckValues
from ...tensors.context import set_validation
from ...tensors.pytree import State, describe_tree, tree_map
from ...tensors.rng_streams import preserve_rng_state
from ...tensors.shapes import pad_right
from ..errors import Unsupported, errors_as_unsupported
from .cache_key import KeyedTrace
from .graph import Graph
from .revalidate import validate_new_graph
from .traced_model import TracedModel
from .validate import trace_and_validate, trace_unchecked

TRACED_PARTICLES = 2
"""The number of particles in a trace."""

StepKind = Missingness | None
"""What selects a step's program: how much of its observation is missing, or None for step 0."""


class StepArguments(NamedTuple):
    """The arguments of a traced step. Their tensors, in this order, are the graph's inputs.

    `indices` holds each particle's index, in the shape `(particles, *batch)`.
    """

    parameters: Parameters | None
    x: State | None
    y: Observation
    step: Step
    indices: Tensor


class ParticleUpdate(NamedTuple):
    """What a move or a lookahead gives each particle.

    Attributes:
        new: The new state. A lookahead has none.
        log_ratio: The incremental log weight, or the log lookahead.
        check_values: The values of the deferred NaN and range checks.
        keeps_weights: Whether `log_ratio` is 0 whatever the numbers in the trace are.
    """

    new: State | None
    log_ratio: Tensor
    check_values: CheckValues
    keeps_weights: bool = False


class StepOutput(NamedTuple):
    """What a traced step returns: the lookahead, if there is one, and the move."""

    look: ParticleUpdate | None
    move: ParticleUpdate


class StepTrace(NamedTuple):
    """The trace of one kind of step.

    Attributes:
        last: The last step of that kind.
        is_needed: Whether the series has such a step. If not, one may come later.
        distributions: What `transition` and `likelihood` returned.
        is_small: Whether all of y is known to be small, so that a count's density can use a
            cheaper formula.
    """

    arguments: StepArguments
    keyed: KeyedTrace
    last: int
    is_needed: bool
    distributions: list[object]
    is_small: bool

    @property
    def identity(self) -> Hashable:
        """A key that is equal for traces with the same code, structure and counts of zeros."""
        return self.keyed.structure, self.keyed.zeros, self.keyed.code


StepTraces = dict[StepKind, StepTrace]


@dataclass(frozen=True)
class StepTracer:
    """Traces the steps of one filter. Use it under the model's `settings`.

    Attributes:
        config: The filter's configuration.
        signature: The model's signature.
        parametric: If given, its `build` is traced in place of the configured recipe and model.
        with_lookahead: Whether to include the recipe's lookahead.
        differentiable: Whether to trace with autograd on, so that the trace shows where gradients
            are stopped.
    """

    config: FilterConfig
    signature: ModelSignature
    parametric: ParametricFilter | None = None
    with_lookahead: bool = True
    differentiable: bool = False

    def traces(
        self, series: Series, x: State | None, is_online: bool, validate: bool = False
    ) -> StepTraces:
        """Return a trace for each kind of step, given the particles `x` before the series.

        A kind that is not needed is left out if it cannot be traced. So is step 0, which can be
        taken eagerly.
        """
        traces: StepTraces = {}
        is_small = not is_online and _is_small(series)
        for example in _examples(series, is_online):
            with (
                suppress(*() if example.is_needed else (Unsupported,)),
                errors_as_unsupported(),
                torch.set_grad_enabled(self.differentiable),
            ):
                traces[example.kind] = self._trace(example, x, validate, is_small)
            if x is None and None in traces:
                x = traces[None].keyed.trace.result.move.new
            elif x is None:
                with preserve_rng_state(self.signature.device), torch.no_grad():
                    arguments = self._arguments(x, example.y, example.step, TRACED_PARTICLES)
                    x = self._step([], False, *arguments).move.new
        if is_online and list(traces) == [None]:  # No later step has validated the model.
            return {}
        return traces

    def validate(self, trace: StepTrace) -> None:
        """Check a trace of a new structure against further traces. See `validate_new_graph`."""
        arguments, parametric = trace.arguments, self.parametric
        with torch.set_grad_enabled(self.differentiable):
            graph = Graph.of(trace.keyed, fuse_fills=False)
            more_particles = self._arguments(
                arguments.x, arguments.y, arguments.step, TRACED_PARTICLES + 1
            )
            with_other_parameters = parametric and arguments._replace(
                parameters=parametric.other_parameters
            )
            validate_new_graph(
                partial(self._step, [], trace.is_small),
                graph,
                arguments,
                trace.last,
                more_particles,
                with_other_parameters,
            )

    def _trace(
        self, example: "_ExampleStep", x: State | None, validate: bool, is_small: bool
    ) -> StepTrace:
        arguments = self._arguments(x, example.y, example.step, TRACED_PARTICLES)
        distributions: list[object] = []
        function = partial(self._step, distributions, is_small)
        if example.is_followed:
            # Step 0 runs once only. Validating a later step reveals any hidden state or draws.
            with set_validation(validate):
                BoundModel(self.config.model, self.signature).check_initial(example.step)
            found = trace_unchecked(function, arguments)
        else:
            found = trace_and_validate(function, arguments, validate)
        return StepTrace(arguments, found, example.last, example.is_needed, distributions, is_small)

    def _step(
        self,
        distributions: list[object],
        is_small: bool,
        parameters: Parameters | None,
        x: State | None,
        y: Observation,
        step: Step,
        indices: Tensor,
    ) -> StepOutput:
        """Run the lookahead and the move. This is the function that is traced.

        The model's distributions are written into the list `distributions`.
        """
        recipe, user_model = self.config.recipe, self.config.model
        if self.parametric is not None and parameters is not None:
            recipe, user_model = self.parametric.build(parameters)
        shape = indices.shape
        model = TracedModel(user_model, self.signature, shape)
        look = None
        looks_ahead = self.with_lookahead and recipe.lookahead and y.missingness.has_a_whole_row
        if looks_ahead and x is not None:
            with model.separate_checks() as check_values:
                lookahead = first_stage_log_weights(recipe, model, x, y, step, shape)
                look = ParticleUpdate(None, lookahead, check_values)
        with assume_small_counts(y.value if is_small else None):
            new, log_ratio = move_particles(recipe, model, x, y, step, shape, indices)
        distributions[:] = model.distributions
        keeps_weights = log_ratio is model.no_weight
        log_ratio = log_ratio.expand(shape + self.signature.ratio_shape)
        return StepOutput(look, ParticleUpdate(new, log_ratio, model.check_values, keeps_weights))

    def _arguments(self, x: State | None, y: Observation, step: Step, size: int) -> StepArguments:
        """Return the arguments of a step with `size` particles, which are taken from `x`."""
        order = torch.arange(size)
        if x is not None:
            x = tree_map(lambda _, leaf: self._take_particles(leaf, order), self.signature.state, x)
        batch = self.signature.batch
        indices = pad_right(order, 1 + len(batch)).expand(size, *batch)
        parameters = self.parametric and self.parametric.parameters
        return StepArguments(parameters, x, y, without_idle(step), indices)

    def _take_particles(self, leaf: Tensor, order: Tensor) -> Tensor:
        taken = leaf.detach()[order % len(leaf)]
        return taken.requires_grad_(self.differentiable and taken.is_floating_point())


def kinds_of_steps(series: Series) -> Hashable:
    """Return a key that is equal for two series if the traces of one serve the other."""
    skipped = 1 if series.data.start == 0 else 0
    first, later = series.missingness[:skipped], series.missingness[skipped:]
    return *first, *(kind in later for kind in Missingness), _is_small(series)


def layout_of_steps(series: Series) -> Hashable:
    """Return a key that is equal for two series if their steps hold the same kinds of tensor."""
    is_plain = series.data.grid is None and not series.reads_previous_y
    return None if is_plain else describe_tree(series.step(0)._replace(t=0))


def _is_small(series: Series) -> bool:
    return bool(series.y.max() <= SMALL_COUNT)


class _ExampleStep(NamedTuple):
    """A step on which one kind of step is traced."""

    kind: StepKind
    y: Observation
    step: Step
    last: int
    is_needed: bool
    is_followed: bool = False  # Whether it is step 0, and another kind comes after it.


def _may_come(missingness: Missingness, series: Series) -> bool:
    """Return whether later rows of an online series may be of this kind."""
    if missingness is Missingness.BETWEEN:
        return series.given.spacing is not None and series.given.spacing.max_dt is not None
    return missingness is not Missingness.SOME or series.y[0].numel() > 1


def _examples(series: Series, is_online: bool) -> Iterator[_ExampleStep]:
    """Yield an example of each kind of step.

    Online data may bring any kind. All kinds are traced at once, so that all see the same
    parameters.
    """
    start = series.data.start
    skipped = 1 if start == 0 else 0  # Step 0 is a kind of its own.
    later = series.missingness[skipped:]
    if start == 0:
        yield _ExampleStep(
            None, *series[0], last=0, is_needed=False, is_followed=is_online or bool(later)
        )
    for missingness in Missingness:
        if missingness in later:
            last = series.data.steps[-1 - later[::-1].index(missingness)] + is_online
            yield _ExampleStep(
                missingness, *series[skipped + later.index(missingness)], last, is_needed=True
            )
        elif is_online and _may_come(missingness, series):
            y, step = series[0]
            seen = torch.full(y.value.shape, missingness is Missingness.SOME)
            made_up = Observation(
                y.value, None if missingness is Missingness.NONE else seen, missingness
            )
            yield _ExampleStep(
                missingness, made_up, step._replace(t=start + 1), start + 2, is_needed=False
            )
