"""Traces each kind of step in a series, on a few particles."""

from collections.abc import Hashable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...core.backend import Parameters, Source
from ...core.config import Plan
from ...core.move import moved
from ...core.step import look_ahead
from ...data.series import Gaps, Observation, Series, Step
from ...data.signature import Layout
from ...distributions.counts import FEW_COUNTS
from ...distributions.densities import known_to_be_small
from ...model.adapter import BoundModel
from ...model.deferred_checks import Witnesses
from ...tensors.context import validation
from ...tensors.pytree import State, pad_right, tree_map
from ...tensors.rng_streams import undisturbed
from ..errors import Unsupported, refusing_on_error
from .graph import Graph
from .revalidate import confirm_anew
from .traced_model import Watched
from .validate import Vouched, traced, vouched

FEW = 2
"""The number of particles in a trace."""

Kind = Gaps | None
"""What decides a step's program: the gaps of its observation, or None for step 0."""


class Arguments(NamedTuple):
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
    witnesses: Witnesses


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

    arguments: Arguments
    vouched: Vouched
    last: int
    is_needed: bool
    laws: list[object]
    is_small: bool

    @property
    def identity(self) -> Hashable:
        """Equal for traces of the same code, with the same structure and the same zeros."""
        return self.vouched.outline.structure, self.vouched.outline.zeros, self.vouched.code


Traces = dict[Kind, StepTrace]


@dataclass(frozen=True)
class Tracer:
    """Traces the steps of one filter. Use it under the model's `settings`.

    Attributes:
        plan: The filter.
        layout: Its model's.
        source: What to trace in place of the plan's recipe and model.
        looks: Whether to include the recipe's lookahead.
        differentiable: Whether to trace with autograd on, so that a trace shows where it stops.
    """

    plan: Plan
    layout: Layout
    source: Source | None = None
    looks: bool = True
    differentiable: bool = False

    def traces(self, series: Series, x: State, is_live: bool, validate: bool = False) -> Traces:
        """One for each kind of step, from the particles `x` before the series.

        A kind that is not needed is left out if it cannot be traced. So is step 0, which can be
        taken eagerly.
        """
        traces: Traces = {}
        is_small = not is_live and bool(series.y.max() <= FEW_COUNTS)
        for example in _examples(series, is_live):
            with (
                suppress(*() if example.is_needed else (Unsupported,)),
                refusing_on_error(),
                torch.set_grad_enabled(self.differentiable),
            ):
                traces[example.kind] = self._trace(example, x, validate, is_small)
            if x is None and None in traces:
                x = traces[None].vouched.outline.trace.result.move.new
            elif x is None:
                with undisturbed(self.layout.device), torch.no_grad():
                    x = self._step(
                        [], False, *self._arguments(x, example.y, example.step, FEW)
                    ).move.new
        return traces

    def confirm(self, trace: StepTrace) -> None:
        """See `confirm_anew`."""
        arguments, source = trace.arguments, self.source
        with torch.set_grad_enabled(self.differentiable):
            graph = Graph.of(trace.vouched.outline, fuse_fills=False)
            wider = self._arguments(arguments.x, arguments.y, arguments.step, FEW + 1)
            others = source and arguments._replace(parameters=source.others)
            confirm_anew(
                partial(self._step, [], trace.is_small), graph, arguments, trace.last, wider, others
            )

    def _trace(self, example: "_Example", x: State, validate: bool, is_small: bool) -> StepTrace:
        arguments = self._arguments(x, example.y, example.step, FEW)
        laws: list[object] = []
        function = partial(self._step, laws, is_small)
        if example.is_followed:
            # Step 0 is taken once, and a later step shows what all of them do unseen.
            with validation(validate):
                BoundModel(self.plan.model, self.layout).check_initial()
            found = Vouched(traced(function, arguments), frozenset())
        else:
            found = vouched(function, arguments, validate)
        return StepTrace(arguments, found, example.last, example.is_needed, laws, is_small)

    def _step(
        self,
        laws: list[object],
        is_small: bool,
        parameters: Parameters | None,
        x: State,
        y: Observation,
        step: Step,
        places: Tensor,
    ) -> Outcome:
        """The lookahead and the move, with a witness for each particle."""
        recipe, declared = self.plan.recipe, self.plan.model
        if self.source is not None and parameters is not None:
            recipe, declared = self.source.build(parameters)
        shape = places.shape
        model = Watched(declared, self.layout, shape)
        look = None
        if self.looks and recipe.lookahead and x is not None and y.gaps is not Gaps.ALL:
            with model.apart() as witnesses:
                look = Weighed(None, look_ahead(recipe, model, x, y, step, shape), witnesses)
        with known_to_be_small(y.value if is_small else None):
            new, log_ratio = moved(recipe, model, x, y, step, shape, places)
        laws[:] = model.laws
        log_ratio = log_ratio.expand(shape + self.layout.ratio_shape)
        return Outcome(look, Weighed(new, log_ratio, model.witnesses))

    def _arguments(self, x: State, y: Observation, step: Step, size: int) -> Arguments:
        order = torch.arange(size)
        if x is not None:
            x = tree_map(lambda _, leaf: self._few(leaf, order), self.layout.state, x)
        batch = self.layout.batch
        places = pad_right(order, 1 + len(batch)).expand(size, *batch)
        return Arguments(self.source and self.source.parameters, x, y, step, places)

    def _few(self, leaf: Tensor, order: Tensor) -> Tensor:
        few = leaf.detach()[order % len(leaf)]
        return few.requires_grad_(self.differentiable and few.is_floating_point())


class _Example(NamedTuple):
    kind: Kind
    y: Observation
    step: Step
    last: int
    is_needed: bool
    is_followed: bool = False  # Whether it is step 0, and another kind comes after it.


def _examples(series: Series, is_live: bool) -> Iterator[_Example]:
    """Live data may bring any kind. All are traced now, so that all see the same parameters."""
    start = series.data.start
    skipped = 1 if start == 0 else 0  # Step 0 is a kind of its own.
    later = series.gaps[skipped:]
    if start == 0:
        yield _Example(
            None, *series[0], last=0, is_needed=False, is_followed=is_live or bool(later)
        )
    for gaps in Gaps:
        if gaps in later:
            last = start + len(series) - 1 - later[::-1].index(gaps) + is_live
            yield _Example(gaps, *series[skipped + later.index(gaps)], last, is_needed=True)
        elif is_live and (gaps is not Gaps.SOME or series.y[0].numel() > 1):
            y, step = series[0]
            seen = torch.full(y.value.shape, gaps is Gaps.SOME)
            made_up = Observation(y.value, None if gaps is Gaps.NONE else seen, gaps)
            yield _Example(gaps, made_up, step._replace(t=start + 1), start + 2, is_needed=False)
