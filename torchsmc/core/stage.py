"""What the engine hands to a filter: one step, for some ancestors."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import torch
from torch import Size, Tensor

from ..data.partition import BlockPartition
from ..data.series import Observation, Step
from ..data.signature import ModelSignature, TensorSpec
from ..distributions.families import is_distribution
from ..distributions.point_masses import UNIT_MASS
from ..errors import ModelError
from ..model.adapter import BoundModel
from ..model.components import STATE_METHODS
from ..model.locality import log_likelihood_by_unit
from ..model.method_output import MethodOutput
from ..tensors.pytree import State, leaves, pad_right, tree_map
from ..tensors.weights import gradient_only

Propose = Callable[["Stage"], tuple[State, Tensor]]

_SEE_Y = ("proposal", "optimal_proposal", "lookahead")


class Stage:
    """The ancestors and the observation of a step, and the model's laws given them.

    Draws and densities that go through it have the right shapes and gradients, and a NaN among
    them is reported with its method and step.

    Attributes:
        y: The observation. A missing part holds a finite stand-in.
        seen: Which parts of `y` are there, or None if all are.
        step: What the model's methods take as `step`.
        shape: That of the new particles before their event: `(*anything, *batch)`.
        model: The filter's model.
    """

    def __init__(
        self,
        bound: BoundModel,
        x: State,
        y: Observation,
        step: Step,
        shape: Size,
        places: Tensor | None = None,
    ) -> None:
        self.y, self.seen, self.step = y.value, y.seen, bound.wrap_step(step)
        self.shape, self.model = shape, bound.model
        self._bound, self._x, self._observation, self._places = bound, x, y, places
        self._laws: dict[int, MethodOutput] = {}
        self._scores: list[Tensor] = []
        self._drawn: list[tuple[MethodOutput, State]] = []

    @cached_property
    def x(self) -> State:
        """A copy of the ancestor of each new particle, `(*shape, *event)`. None at step 0."""
        return tree_map(lambda x: x.clone(memory_format=torch.contiguous_format), self._spread())

    @property
    def is_first(self) -> bool:
        """Whether this is step 0."""
        return self._x is None

    @property
    def observation_shape(self) -> Size:
        """The event shape of `y`. The dimensions before it broadcast to the batch."""
        return self._bound.signature.observation_shape

    def is_weighed(self) -> Tensor:
        """For each batch member, whether anything is seen of its `y`, or a factor weighs it."""
        return count_seen(self._bound, self._observation) > 0

    def prior(self) -> Any:
        """The transition from the ancestors, or at step 0 the initial law."""
        return self.law("initial" if self._x is None else "transition")

    def law(self, method: str, x: State = None) -> Any:
        """What a method of the model returns for `x`, by default for the ancestors.

        It may be narrower than `shape`, where particles share an ancestor, so draw with `draw`.
        """
        bound, rest = self._bound, (self.y, self.step) if method in _SEE_Y else (self.step,)
        if method == "initial":
            law = bound.prior(None, self.step)
        elif method == "initial_proposal":
            with self.sparing(method):
                law = bound.initial_proposal(self.y, self.step)
        elif x is not None or not self._is_narrow():
            law = bound.distribution(method, self._x if x is None else x, *rest)
        else:
            law, drew = bound.detect_draws(lambda: bound.distribution(method, self._x, *rest))
            law = bound.distribution(method, self.x, *rest) if drew else law
        self._laws[id(law.parts)] = law
        if law.score is not None and method != "likelihood":
            self._scores.append(law.score)
        return law.parts

    def withdraw(self, law: object) -> None:
        """Say that what `law` or `prior` returned goes unused, so that its draws add no score."""
        unused = self._laws[id(law)].score
        self._scores = [score for score in self._scores if score is not unused]

    def draw(self, law: object, *, part: str | None = None, name: str = "propose") -> State:
        """An independent draw for each new particle, `(*shape, *event)`.

        Args:
            law: A distribution or a dict of them, or whatever `law` or `prior` returned.
            part: The key of the state that it covers, if it covers only one.
            name: What to call it in errors, unless it came from `law` or `prior`.
        """
        named, state = self._named(law, name), self._bound.signature.state
        if named.method == "likelihood":
            value = named.draw_observation(self.shape, self.seen)
            self._scores += [] if named.score is None else [named.score]
        elif part is not None or named.method in STATE_METHODS:
            value = named.draw(self.shape, state if part is None else state[part])
        else:
            value = named.draw(self.shape, tree_map(_as_drawn, law))
        self._drawn.append((named, value))
        return value

    def pin(self, drawn: State, pin: Callable[[State], State]) -> State:
        """The last draw with some particles replaced, which a program's factors then weigh."""
        law, last = self._drawn[-1]
        assert last is drawn
        self._drawn[-1] = law, pin(drawn)
        return self._drawn[-1][1]

    def log_density(
        self, law: object, value: State, seen: Tensor | None = None, *, name: str = "propose"
    ) -> Tensor:
        """The log density of the `seen` part of `value`: -inf outside the support of `law`."""
        named = self._named(law, name)
        with self.sparing(named.method):
            return named.log_density(value, seen, UNIT_MASS)

    def sparing(self, method: str) -> AbstractContextManager[None]:
        """A block in which values that `method` leaves unused cannot spoil a gradient."""
        return self._bound.sparing(method, self.step, self._x, self.seen)

    def log_likelihood(self, x: State) -> Tensor:
        """log p(y | x), of the part of `y` that is there."""
        return self._bound.log_likelihood(x, self._observation, self.step)

    def watch(self, name: str, values: Tensor, event_dims: int = 0) -> None:
        """Have a NaN among `values`, `(*anything, *batch, *event)`, reported as that of `name`."""
        self._bound.watch(name, values, event_dims)

    def log_likelihood_by_unit(self, x: State) -> Tensor:
        """The same for each unit, in a last dimension, of a likelihood that is `Independent`."""
        return log_likelihood_by_unit(self._bound, x, self._observation, self.step)

    def repeat(self, propose: Propose, times: int) -> tuple[State, Tensor]:
        """What `propose` gives `times` over for each ancestor, along a new first dimension."""
        x, shape = self._x, Size([times, *self.shape])
        if self._bound.signature.draws_in_moves:
            x = tree_map(lambda leaf: leaf.expand(times, *leaf.shape), x)
        elif x is not None:
            x = tree_map(lambda leaf: leaf[None], x)
        new, log_ratios = perform(
            propose, Stage(self._bound, x, self._observation, self.step, shape)
        )
        return new, log_ratios.expand(shape + self._bound.signature.ratio_shape)

    def _named(self, distribution: object, name: str) -> MethodOutput:
        return self._laws.get(id(distribution)) or MethodOutput(
            self._bound, name, distribution, self.step
        )

    def _is_narrow(self) -> bool:
        x = self._x if type(self._x) is Tensor else leaves(self._x)[0]
        return x.shape[: len(self.shape)] != self.shape

    def _spread(self) -> State:
        return tree_map(lambda x: x.expand(self.shape + x.shape[len(self.shape) :]), self._x)


def perform(propose: Propose, stage: Stage) -> tuple[State, Tensor]:
    """`propose(stage)`, checked, with factors, and the scores of draws that carry no gradient."""
    returned, shape = propose(stage), stage.shape
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Tensor)):
        raise ModelError("propose must return a pair: the new particles and their log ratios")
    new, log_ratios = returned
    state = stage._bound.signature.state
    usual = type(new) is Tensor and type(state) is TensorSpec and new.dtype == state.dtype
    if not (usual and new.shape == shape + state.shape):
        found = tree_map(lambda x: getattr(x, "shape", None), new)
        if found != (expected := tree_map(lambda part: shape + part.shape, state)):
            raise ModelError(f"propose must return particles of shape {expected}, got {found}")
        new = tree_map(_cast, state, new)
    if stage._bound.signature.blocks is not None:
        return new, _by_unit(stage, stage._bound.signature.blocks, log_ratios)
    if log_ratios.shape != shape and not _fits(log_ratios.shape, shape):
        raise ModelError(
            f"propose must return a log ratio for each particle, {shape}, got {log_ratios.shape}"
        )
    for distribution, value in reversed(stage._drawn):
        log_ratios = distribution.add_factors_and_scores(log_ratios, value)
    for score in stage._scores:
        log_ratios = log_ratios + gradient_only(score)
    return new, _cast(stage._bound.signature, log_ratios)


def _by_unit(stage: Stage, blocks: BlockPartition, log_ratios: Tensor) -> Tensor:
    """The ratios of a filter in blocks. Each block gets the whole score of a draw."""
    shape = stage.shape + blocks.owner.shape
    if log_ratios.shape[-1:] != shape[-1:] or not _fits(log_ratios.shape, shape):
        raise ModelError(
            f"propose must return a log ratio for each unit, {shape}, got {log_ratios.shape}"
        )
    for distribution, value in reversed(stage._drawn) if torch.is_grad_enabled() else ():
        if (
            score := distribution.add_factors_and_scores(log_ratios.new_zeros(()), value)
        ).requires_grad:
            log_ratios = log_ratios + score[..., None] * blocks.share
    for score in stage._scores:
        log_ratios = log_ratios + gradient_only(score)[..., None] * blocks.share
    return _cast(stage._bound.signature, log_ratios)


def propose_bootstrap(stage: Stage) -> tuple[State, Tensor]:
    """Move by the model's own dynamics, and weight by the likelihood."""
    new = stage.draw(stage.prior())
    return new, stage.log_likelihood(new)


def count_seen(model: BoundModel, y: Observation) -> Tensor:
    """How many things weigh each batch member: coordinates of `y`, and one for any factors."""
    counts = seen_by_member(model, y).sum(-1)
    return counts + 1 if model.signature.has_factors else counts


def seen_by_member(model: BoundModel, y: Observation) -> Tensor:
    """`y.seen` with its event flat."""
    assert y.seen is not None
    return y.seen[..., None].flatten(-1 - len(model.signature.observation_shape))


def replace_stage(
    stage: Stage, *, x: State = None, y: Observation | None = None, step: Step | None = None
) -> Stage:
    """A stage with other ancestors, another observation or another step."""
    x = stage._x if x is None else x
    y = y or stage._observation
    return Stage(stage._bound, x, y, step or stage.step, stage.shape, stage._places)


def prior_output(stage: Stage) -> MethodOutput:
    """The law of the new state as the engine has it, whose rule for atoms allows for rounding."""
    return stage._bound.prior(stage._x, stage.step)


def particle_indices(stage: Stage) -> Tensor:
    """The index of each new particle along dimension 0."""
    if stage._places is not None:
        return stage._places
    return pad_right(torch.arange(stage.shape[0]), len(stage.shape))


def _as_drawn(distribution: object) -> TensorSpec:
    if not is_distribution(distribution):
        raise TypeError(f"draw takes a distribution or a dict of them, got {distribution!r}")
    return TensorSpec(Size(distribution.event_shape), None)  # type: ignore[arg-type]


def _cast(like: TensorSpec | ModelSignature, x: Tensor) -> Tensor:
    return x if x.dtype == like.dtype else x.to(like.dtype)


def _fits(shape: Size, into: Size) -> bool:
    pairs = zip(reversed(shape), reversed(into), strict=False)
    return len(shape) <= len(into) and all(size in (1, wanted) for size, wanted in pairs)
