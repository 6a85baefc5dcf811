"""The move that a filter hands to its resampler: it propagates and weights chosen ancestors."""

from collections.abc import Callable, Hashable
from contextlib import ExitStack, nullcontext
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..data.series import Missingness, Observation, Step
from ..data.signature import ModelSignature
from ..data.step import as_moving, as_still, is_still, tied_units
from ..model.adapter import BoundModel
from ..model.deferred_checks import CheckValues
from ..resampling.base import Generation, Move
from ..tensors.context import model_context
from ..tensors.particles import gather_particles, tree_where
from ..tensors.pytree import State, UserState, requires_grad
from ..tensors.ranks import run_sharded
from ..tensors.rng_streams import current_stream
from ..tensors.shapes import pad_right, unbroadcast
from ..tensors.weights import NEG_INF
from .config import FilterConfig
from .degeneracy import LOST_TRACK
from .recipe import Recipe
from .stage import Propose, Stage, call_propose, flat_seen, propose_bootstrap
from .stage import count_seen as count_seen

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

T = TypeVar("T")

Mover = Callable[[State, Tensor, Observation, Step, torch.Size], tuple[State, Tensor]]
"""A compiled `move_particles`. It takes the ancestors, their log weights, y, step and shape."""


class ChunkCompiler(Protocol):
    """Runs the chunks of a step, compiled if possible. The back end supplies it."""

    def call(
        self, name: Hashable, function: Callable[..., Any], context: "RunContext", /, *args: object
    ) -> Any:
        """Return `function(context, *args)`. Calls with the same `name` may share a program."""


class Jitter(Protocol):
    """Perturbs the ancestors that a resampler has chosen, before they move."""

    def __call__(self, x: State, shape: torch.Size) -> State:
        """Return perturbed ancestors of this shape, from ancestors `x` that broadcast to it."""


class RunContext(NamedTuple):
    """What stays the same throughout a run. If there is a `mover`, it replaces `move_particles`."""

    config: FilterConfig
    model: BoundModel
    compiler: ChunkCompiler
    mover: Mover | None = None


class StepData(NamedTuple):
    """The inputs of one step.

    Attributes:
        particles: The previous particles, or None at step 0.
        y: The observation.
        step: The step's index and inputs.
        lookahead: The log first-stage weight of each previous particle, if the filter has one.
        log_weights: The log weights by which ancestors are chosen.
        jitter: A perturbation of the chosen ancestors, if the filter has one.
    """

    particles: State
    y: Observation
    step: Step
    lookahead: Tensor | None = None
    log_weights: Tensor | None = None
    jitter: Jitter | None = None


class FilterMove(Move):
    """The `Move` of one step of a filter: it applies the recipe's `propose` to ancestors."""

    def __init__(self, context: RunContext, step_data: StepData) -> None:
        self.context, self.step_data = context, step_data

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.context.model.signature.width * self.context.config.recipe.draws

    @property
    def may_look(self) -> bool:
        return self.context.model.may_look

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        signature, shape = self.context.model.signature, ancestors.shape
        batch_dims = len(signature.batch)
        if ancestors.dim() > 1 + batch_dims and not signature.draws_in_moves:
            # Where many particles share an ancestor, build its distribution only once.
            ancestors = unbroadcast(ancestors, batch_dims)
        return self._move(
            lambda values: gather_particles(values, ancestors, batch_dims),
            shape,
            self.step_data.jitter,
        )

    def report_lost_track(self, evidence: Tensor) -> None:
        self.context.model.keep_maximum(LOST_TRACK, evidence)

    def without_resampling(self, log_weights: Tensor) -> Generation:
        new, log_ratios = self._move(lambda values: values, log_weights.shape)
        return new, log_weights + log_ratios, self.context.model.identity_ancestors(log_weights)

    def run_chunk(self, work: Callable[..., T], log_weights: Tensor, *options: Hashable) -> T:
        _, model, compiler, _ = self.context
        signature, kind = model.signature, type(self)

        def isolated(
            context: RunContext, step_data: StepData, log_weights: Tensor
        ) -> tuple[T, CheckValues]:
            with context.model.separate_checks() as check_values:
                return work(log_weights, kind(context, step_data), *options), check_values

        def run(log_weights: Tensor) -> tuple[T, CheckValues]:
            arguments = self.context, self.step_data, log_weights
            if self.step_data.particles is None:
                return isolated(*arguments)
            return compiler.call((work, *options), isolated, *arguments)

        needs_grad = signature.differentiable or requires_grad((self.step_data, log_weights))
        if torch.is_grad_enabled() and needs_grad:
            result, check_values = checkpoint(
                run,
                log_weights,
                use_reentrant=False,
                preserve_rng_state=False,  # PyTorch's own would miss the generator of MPS.
                context_fn=lambda: (nullcontext(), _AsOfNow(signature)),
            )
        else:
            result, check_values = run(log_weights)
        model.merge_checks(check_values)
        return result

    def on_ranks(self, work: Callable[[], T], size: int, group: "ProcessGroup", like: Tensor) -> T:
        model = self.context.model

        def with_checks() -> dict[str, object]:
            with model.separate_checks() as check_values:
                return {"rows": work(), "whole": check_values}

        gathered = run_sharded(with_checks, size, group, like.device)
        model.merge_checks(
            {method: by_rank.amax(0) for method, by_rank in gathered["whole"].items()}
        )
        return gathered["rows"]

    def reordered(self, sources: Tensor) -> "FilterMove":
        """Return the move whose ancestor i is this move's ancestor `sources[i]`."""
        particles, y, step, lookahead, log_weights, _ = self.step_data
        step_data = StepData(
            gather_particles(particles, sources),
            y,
            step,
            gather_particles(lookahead, sources),
            gather_particles(log_weights, sources),
        )
        return FilterMove(self.context, step_data)

    def _move(
        self,
        gather: Callable[[UserState], UserState],
        shape: torch.Size,
        jitter: Jitter | None = None,
    ) -> tuple[State, Tensor]:
        """Move the ancestors that `gather` selects. Return particles and incremental weights."""
        config, model, _, mover = self.context
        particles, y, step, lookahead, log_weights, _ = self.step_data
        x = gather(particles)
        if jitter is not None:
            x = jitter(x, shape)
        model.nonzero_weight_mask = lambda: gather(log_weights) > NEG_INF
        try:
            if mover is None or x is None:
                new, log_ratios = move_particles(config.recipe, model, x, y, step, shape)
            else:
                new, log_ratios = mover(x, gather(log_weights), y, step, shape)
        finally:
            model.nonzero_weight_mask = None
        if lookahead is not None and not config.recipe.adapted:
            log_ratios = log_ratios - gather(lookahead)
        return new, log_ratios if log_ratios.shape == shape else log_ratios.expand(shape)


def move_particles(
    recipe: Recipe,
    model: BoundModel,
    x: State | None,
    y: Observation,
    step: Step,
    shape: torch.Size,
    indices: Tensor | None = None,
) -> tuple[State, Tensor]:
    """Return new particles of `shape` from the ancestors `x`, and their incremental log weights."""

    def move_by(propose: Propose, y: Observation) -> tuple[State, Tensor]:
        return call_propose(propose, Stage(model, x, y, step, shape, indices))

    if x is not None and (tied := tied_units(step)) is not None:
        with model.checks_only_where(~tied):
            moved = move_particles(recipe, model, x, y, as_moving(step), shape, indices)
        if y.missingness is Missingness.BETWEEN or (model.may_look and not tied.any()):
            return moved
        with model.checks_only_where(tied):
            kept = move_particles(recipe, model, x, y, as_still(step), shape, indices)
        return _either(tied.expand(shape), kept, moved)
    if recipe.handles_gaps or (y.missingness is Missingness.NONE and not is_still(step)):
        return move_by(recipe.propose, y)
    # The proposal needs all of y, so batch elements with missing values move by the transition.
    unguided = move_by(propose_bootstrap, y)
    if is_still(step) or not y.missingness.has_a_whole_row:
        return unguided
    complete = flat_seen(model, y).all(-1)
    with model.checks_only_where(complete):
        guided = move_by(recipe.propose, Observation(y.value))
    return _either(complete.expand(shape), guided, unguided)


def _either(
    mask: Tensor, chosen: tuple[State, Tensor], otherwise: tuple[State, Tensor]
) -> tuple[State, Tensor]:
    """Choose between two moves, for each particle. A block filter's weights have one more axis."""
    dims = max(mask.dim(), chosen[1].dim())
    log_ratios = torch.where(pad_right(mask, dims), chosen[1], otherwise[1])
    return tree_where(mask, chosen[0], otherwise[0]), log_ratios


class _AsOfNow(ExitStack):
    """Restores a run's context and its present random state, each time that it is entered.

    A backward pass recomputes a chunk in it, from outside the run.
    """

    def __init__(self, signature: ModelSignature) -> None:
        super().__init__()
        self._signature = signature
        self._stream = current_stream(signature.device)

    def __enter__(self) -> Self:
        signature = self._signature
        self.enter_context(model_context(signature.dtype, signature.device, self._stream))
        return self
