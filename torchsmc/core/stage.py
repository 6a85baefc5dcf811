"""`Stage`: what a recipe's functions see of one step, and the checks on what they return."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import torch
from torch import Size, Tensor

from ..data.partition import BlockPartition
from ..data.series import Missingness, Observation, Step
from ..data.signature import ModelSignature, TensorSpec
from ..data.step import is_still
from ..distributions.families import is_distribution
from ..distributions.point_masses import UNIT_MASS
from ..errors import ModelError
from ..model.adapter import BoundModel
from ..model.components import STATE_METHODS
from ..model.joint_density import StepDensity
from ..model.locality import log_likelihood_by_unit
from ..model.method_output import MethodOutput, components_by_key
from ..tensors.pytree import State, UserState, flatten_with_paths, leaves, tree_map
from ..tensors.shapes import pad_right
from ..tensors.weights import gradient_only
from .symptoms import Symptom

Propose = Callable[["Stage"], tuple[UserState, Tensor]]

_METHODS_OF_Y = ("proposal", "optimal_proposal", "lookahead")


class Stage:
    """One step as a recipe sees it: the ancestors, the observation, and the model's distributions.

    Draws and densities taken through a stage have the right shapes and gradients, and a NaN among
    them is reported with its method and step.

    Attributes:
        y: The observation. A missing value is replaced by a finite placeholder.
        seen: A mask of the observed values of `y`, or None if all are observed.
        step: The `step` argument of the model's methods.
        shape: The shape of the new particles without their event: `(*anything, *batch)`.
        model: The filter's model.
    """

    def __init__(
        self,
        bound: BoundModel,
        x: State | None,
        y: Observation,
        step: Step,
        shape: Size,
        indices: Tensor | None = None,
    ) -> None:
        self.y = y.value
        self.seen = y.seen
        self.step = bound.wrap_step(step)
        self.shape = shape
        self.model = bound.model
        self._bound = bound
        self._x = x
        self._observation = y
        self._indices = indices
        self._outputs: dict[int, MethodOutput] = {}
        self._scores: list[Tensor] = []
        self._drawn: list[tuple[MethodOutput, State]] = []

    @cached_property
    def x(self) -> UserState:
        """A copy of the ancestor of each new particle, `(*shape, *event)`. None at step 0."""
        return tree_map(
            lambda x: x.clone(memory_format=torch.contiguous_format), self._expanded_ancestors()
        )

    @property
    def is_first(self) -> bool:
        """Whether this is step 0."""
        return self._x is None

    @property
    def observation_shape(self) -> Size:
        """The event shape of `y`. The dimensions before it broadcast to the batch."""
        return self._bound.signature.observation_shape

    def is_weighed(self) -> Tensor:
        """Return a mask of the batch elements that have an observed value or a Pyro factor."""
        return count_seen(self._bound, self._observation) > 0

    def prior(self) -> Any:
        """Return the transition from the ancestors, or at step 0 the initial distribution."""
        return self.law("initial" if self._x is None else "transition")

    def law(self, method: str, x: State | None = None) -> Any:
        """Call a method of the model on `x`, by default the ancestors, and return its distribution.

        Where particles share an ancestor, the result only broadcasts to `shape`. Sample it with
        `draw`.
        """
        bound = self._bound
        args = (self.y, self.step) if method in _METHODS_OF_Y else (self.step,)
        if method == "initial":
            output = bound.prior(None, self.step)
        elif method == "initial_proposal":
            with self.sparing(method):
                output = bound.initial_proposal(self.y, self.step)
        elif x is not None or not self._shares_ancestors():
            output = bound.distribution(method, self._x if x is None else x, *args)
        else:
            output, drew = bound.detect_draws(lambda: bound.distribution(method, self._x, *args))
            if drew:  # Particles that share an ancestor must not share the method's random numbers.
                output = bound.distribution(method, self.x, *args)
        self._outputs[id(output.parts)] = output
        if output.score is not None and method != "likelihood":
            self._scores.append(output.score)
        return output.parts

    def withdraw(self, law: object) -> None:
        """Mark a result of `law` or `prior` as unused, so that its draws add no score term."""
        unused = self._outputs[id(law)].score
        self._scores[:] = [score for score in self._scores if score is not unused]

    def draw(self, law: object, *, part: str | None = None, name: str = "propose") -> UserState:
        """Return an independent draw for each new particle, `(*shape, *event)`.

        Args:
            law: A distribution or a dict of them, or a result of the methods `law` or `prior`.
            part: The key of the state that the distribution covers, if it covers only one.
            name: The distribution's name in error messages, unless it came from `law` or `prior`.
        """
        output = self._output_of(law, name)
        state = self._bound.signature.state
        if output.method == "likelihood":
            value = output.draw_observation(self.shape, self.seen)
            if is_substep(self):
                return value  # Its factors count once, at the observation.
            if output.score is not None:
                self._scores.append(output.score)
        elif part is not None or output.method in STATE_METHODS:
            value = output.draw(self.shape, state if part is None else state[part])
        else:
            value = output.draw(self.shape, tree_map(_spec_of_draw, law))
        self._drawn.append((output, value))
        return value

    def pin(self, drawn: UserState, pin: Callable[[UserState], UserState]) -> UserState:
        """Replace the last draw, `drawn`, by `pin(drawn)`, and return the replacement.

        Conditional SMC inserts its reference particle this way. A Pyro program's factors are then
        evaluated at the replacement.
        """
        output, last = self._drawn[-1]
        assert last is drawn
        pinned = pin(drawn)
        self._drawn[-1] = output, pinned
        return pinned

    def log_density(
        self, law: object, value: State, seen: Tensor | None = None, *, name: str = "propose"
    ) -> Tensor:
        """Return the log density of the `seen` part of `value`: -inf outside the support."""
        output = self._output_of(law, name)
        if output.method == "likelihood" and is_substep(self):
            return torch.zeros(())  # Its factors count once, at the observation.
        with self.sparing(output.method):
            return output.log_density(value, seen, UNIT_MASS)

    def sparing(self, method: str) -> AbstractContextManager[None]:
        """Return a context in which values that `method` leaves unused put no NaN in a gradient."""
        return self._bound.sparing(method, self.step, self._x, self.seen)

    def log_likelihood(self, x: State) -> Tensor:
        """Return log p(y | x) for the observed part of `y`."""
        return self._bound.log_likelihood(x, self._observation, self.step)

    def watch(self, name: str, values: Tensor, event_dims: int = 0) -> None:
        """Report any NaN in `values`, `(*anything, *batch, *event)`, as coming from `name`."""
        self._bound.watch(name, values, event_dims)

    def log_likelihood_by_unit(self, x: State) -> Tensor:
        """Return an `Independent` likelihood's log p(y | x) by unit, in a last dimension."""
        return log_likelihood_by_unit(self._bound, x, self._observation, self.step)

    def repeat(self, propose: Propose, times: int) -> tuple[UserState, Tensor]:
        """Draw from `propose` `times` times for each ancestor, along a new first dimension."""
        x, shape = self._x, Size([times, *self.shape])
        if self._bound.signature.draws_in_moves:
            x = tree_map(lambda leaf: leaf.expand(times, *leaf.shape), x)
        elif x is not None:
            x = tree_map(lambda leaf: leaf[None], x)
        new, log_ratios = call_propose(
            propose, Stage(self._bound, x, self._observation, self.step, shape)
        )
        return new, log_ratios.expand(shape + self._bound.signature.ratio_shape)

    def _output_of(self, distribution: object, name: str) -> MethodOutput:
        return self._outputs.get(id(distribution)) or MethodOutput(
            self._bound, name, distribution, self.step
        )

    def _shares_ancestors(self) -> bool:
        """Whether the ancestors only broadcast to `shape`, so that particles share them."""
        x = self._x if type(self._x) is Tensor else leaves(self._x)[0]
        return x.shape[: len(self.shape)] != self.shape

    def _expanded_ancestors(self) -> State:
        return tree_map(lambda x: x.expand(self.shape + x.shape[len(self.shape) :]), self._x)


def call_propose(propose: Propose, stage: Stage) -> tuple[State, Tensor]:
    """Call `propose(stage)`, check its result, and complete its incremental log weights.

    The weights gain any Pyro factors, and the score terms of draws that are not reparameterised.
    """
    returned = propose(stage)
    if not (isinstance(returned, tuple) and len(returned) == 2 and isinstance(returned[1], Tensor)):
        raise ModelError(
            "propose must return a pair: the new particles and their incremental log weights"
        )
    new, log_ratios = returned
    signature, shape = stage._bound.signature, stage.shape
    new = _check_particles(new, signature.state, shape)
    if signature.blocks is not None:
        return new, _log_ratios_by_unit(stage, signature.blocks, log_ratios)
    if log_ratios.shape != shape and not _broadcasts_to(log_ratios.shape, shape):
        raise ModelError(
            f"propose must return an incremental log weight for each particle, {shape}, "
            f"got {log_ratios.shape}"
        )
    for output, value in reversed(stage._drawn):
        log_ratios = output.add_factors_and_scores(log_ratios, value)
    for score in stage._scores:
        log_ratios = log_ratios + gradient_only(score)
    return new, _cast(signature, log_ratios)


def _check_particles(new: Any, spec: Any, shape: Size) -> State:
    """Return the new particles in the state's dtypes, or raise if their shapes are wrong."""
    is_one_tensor = type(new) is Tensor and type(spec) is TensorSpec
    if is_one_tensor and new.dtype == spec.dtype and new.shape == shape + spec.shape:
        return new
    found = tree_map(lambda x: getattr(x, "shape", None), new)
    expected = tree_map(lambda part: shape + part.shape, spec)
    if found != expected:
        raise ModelError(f"propose must return particles of shape {expected}, got {found}")
    return tree_map(_cast, spec, new)


def _log_ratios_by_unit(stage: Stage, blocks: BlockPartition, log_ratios: Tensor) -> Tensor:
    """Check and complete a block filter's weights. Each block gets the whole score of a draw."""
    shape = stage.shape + blocks.owner.shape
    if log_ratios.shape[-1:] != shape[-1:] or not _broadcasts_to(log_ratios.shape, shape):
        raise ModelError(
            f"propose must return an incremental log weight for each unit, {shape}, "
            f"got {log_ratios.shape}"
        )
    if torch.is_grad_enabled():
        for output, value in reversed(stage._drawn):
            score = output.add_factors_and_scores(log_ratios.new_zeros(()), value)
            if score.requires_grad:
                log_ratios = log_ratios + score[..., None] * blocks.share
    for score in stage._scores:
        log_ratios = log_ratios + gradient_only(score)[..., None] * blocks.share
    return _cast(stage._bound.signature, log_ratios)


def propose_bootstrap(stage: Stage) -> tuple[State, Tensor]:
    """Draw from the transition and weight by the likelihood, as the bootstrap filter does."""
    new = stage.draw(stage.prior())
    return new, stage.log_likelihood(new)


def observation_of(stage: Stage) -> Observation:
    """Return the stage's `y` and `seen`, with their `Missingness`."""
    return stage._observation


def is_substep(stage: Stage) -> bool:
    """Return whether the step is a sub-step before an observation, and so has no likelihood."""
    return stage._observation.missingness is Missingness.BETWEEN


def has_nothing_to_guide(stage: Stage) -> bool:
    """Return whether the step is a sub-step before an observation, or moves nothing."""
    return is_substep(stage) or is_still(stage.step)


def count_seen(model: BoundModel, y: Observation) -> Tensor:
    """Count the observed values of each batch element, plus one if the model has factors."""
    counts = flat_seen(model, y).sum(-1)
    return counts + 1 if model.signature.has_factors else counts


def flat_seen(model: BoundModel, y: Observation) -> Tensor:
    """Return `y.seen` with its event dimensions flattened into one."""
    assert y.seen is not None
    return y.seen[..., None].flatten(-1 - len(model.signature.observation_shape))


def replace_stage(stage: Stage, *, x: State | None = None, step: Step | None = None) -> Stage:
    """Return a view of `stage` with other ancestors or another step.

    A draw through the view counts as a draw of `stage`, so its factors reach the weights.
    """
    x = stage._x if x is None else x
    step = step or stage.step
    view = Stage(stage._bound, x, stage._observation, step, stage.shape, stage._indices)
    view._drawn, view._scores = stage._drawn, stage._scores
    return view


def step_density(stage: Stage) -> StepDensity:
    """Return the joint density of the step, given the stage's ancestors."""
    return StepDensity(stage._bound, stage._x, stage.step)


def watch_point_masses(stage: Stage, proposal: object, prior: object, drawn: State) -> None:
    """Register a check that `proposal` has no point mass where `prior` has a density."""
    output = stage._output_of(proposal, "propose")
    proposals, targets = components_by_key(proposal), components_by_key(prior)
    for key, value in flatten_with_paths(drawn).items():
        output.watch_point_masses(proposals.get(key), targets.get(key), value)


def draws_itself(stage: Stage, *methods: str) -> bool:
    """Return whether one of these methods of the model draws random numbers of its own."""
    return not stage._bound.signature.random.isdisjoint(methods)


def report_evidence(stage: Stage, symptom: Symptom, evidence: Tensor) -> None:
    """Add the step's evidence of a symptom, `(*batch, k)`, to its check values."""
    stage._bound.merge_checks({symptom: evidence})  # type: ignore[dict-item]


def observation_names(stage: Stage) -> tuple[tuple[str, Size], ...]:
    """Return the name and shape of each part of an observation, or of each labelled column."""
    if (parts := stage._bound.signature.observed) is not None and len(parts) > 1:
        return tuple((name, part.shape) for name, part in parts.items())
    columns = stage._bound.columns
    axes = dict(columns.axes).get("y") if columns and stage.observation_shape else None
    return tuple((str(label), Size()) for label in (axes and axes[-1].labels) or ())


def particle_indices(stage: Stage) -> Tensor:
    """Return the index of each new particle along dimension 0."""
    if stage._indices is not None:
        return stage._indices
    return pad_right(torch.arange(stage.shape[0]), len(stage.shape))


def _spec_of_draw(distribution: object) -> TensorSpec:
    if not is_distribution(distribution):
        raise TypeError(f"draw takes a distribution or a dict of them, got {distribution!r}")
    return TensorSpec(Size(distribution.event_shape), None)  # type: ignore[arg-type]


def _cast(like: TensorSpec | ModelSignature, x: Tensor) -> Tensor:
    return x if x.dtype == like.dtype else x.to(like.dtype)


def _broadcasts_to(shape: Size, into: Size) -> bool:
    pairs = zip(reversed(shape), reversed(into), strict=False)
    return len(shape) <= len(into) and all(size in (1, wanted) for size, wanted in pairs)
