"""The move that a filter hands to its resampler."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._core.bound import BoundModel
from .._core.context import settings
from .._core.ranks import spread
from .._core.series import Gaps, Observation, Step
from .._core.tree import State, compact, identity, requires_grad, select, take
from .._core.weights import NEG_INF
from ..compiler import Compiler
from ..resampling.base import Generation, Move
from .alarms import LOST

if TYPE_CHECKING:
    from .base import ParticleFilter


class Engine(NamedTuple):
    """What stays the same through a run."""

    kernel: "ParticleFilter"
    model: BoundModel
    compiler: Compiler


class Scene(NamedTuple):
    """What changes from step to step. At step 0 there are no particles."""

    particles: State
    y: Observation
    step: Step
    lookahead: Tensor | None = None
    log_weights: Tensor | None = None


class FilterMove(Move):
    """Moves the ancestors of one step."""

    def __init__(self, engine: Engine, scene: Scene) -> None:
        self.engine, self.scene = engine, scene

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.engine.model.layout.width * self.engine.kernel._draws_per_move

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        model, shape = self.engine.model, ancestors.shape
        batch_dims = len(model.layout.batch)

        def moved(chosen: Tensor) -> tuple[State, Tensor]:
            return self._from(lambda values: take(values, chosen, batch_dims), shape)

        if ancestors.dim() > 1 + batch_dims and not model.layout.draws_in_moves:
            # The law of an ancestor that fills a whole column is worked out once.
            result, drew = model.noticing_draws(lambda: moved(compact(ancestors, batch_dims)))
            if not drew:
                return result
        return moved(ancestors)

    def note_lost(self, evidence: Tensor) -> None:
        self.engine.model.watch(LOST, evidence)

    def stay(self, log_weights: Tensor) -> Generation:
        new, log_ratios = self._from(lambda values: values, log_weights.shape)
        return new, log_weights + log_ratios, identity(log_weights)

    def in_block(self, work: Callable[..., Any], log_weights: Tensor, *options: Any) -> Any:
        _, model, compiler = self.engine
        layout = model.layout

        def isolated(scene: Scene, log_weights: Tensor) -> Any:
            with model.apart() as witnesses:
                return work(log_weights, FilterMove(self.engine, scene), *options), witnesses

        def run(log_weights: Tensor) -> Any:
            if self.scene.particles is None:
                return isolated(self.scene, log_weights)
            return compiler.call((work, *options), isolated, self.scene, log_weights)

        def repeatable(log_weights: Tensor) -> Any:
            with settings(layout.dtype, layout.device):  # The backward pass comes from outside.
                return run(log_weights)

        wanted = layout.differentiable or requires_grad((self.scene, log_weights))
        if torch.is_grad_enabled() and wanted:
            result, witnesses = checkpoint(repeatable, log_weights, use_reentrant=False)
        else:
            result, witnesses = run(log_weights)
        model.merge(witnesses)
        return result

    def on_ranks(self, work: Callable[[], Any], size: int, group: Any, like: Tensor) -> Any:
        model = self.engine.model

        def watched() -> Any:
            with model.apart() as witnesses:
                return {"rows": work(), "whole": witnesses}

        everyone = spread(watched, size, group, like.device)
        model.merge({method: by_rank.amax(0) for method, by_rank in everyone["whole"].items()})
        return everyone["rows"]

    def reordered(self, sources: Tensor) -> "FilterMove":
        """The move whose ancestor i is this one's `sources[i]`."""
        x, y, step, *by_ancestor = self.scene
        return FilterMove(
            self.engine, Scene(take(x, sources), y, step, *(take(v, sources) for v in by_ancestor))
        )

    def _correction(self) -> Tensor | None:
        return None if self.engine.kernel._adapted else self.scene.lookahead

    def _from(self, pick: Callable[[State], State], shape: torch.Size) -> tuple[State, Tensor]:
        model, scene = self.engine.model, self.scene
        model.alive = lambda: pick(scene.log_weights) > NEG_INF
        try:
            return self._moved(pick(scene.particles), pick(self._correction()), shape)
        finally:
            model.alive = None

    def _moved(self, x: State, lookahead: Tensor | None, shape: torch.Size) -> tuple[State, Tensor]:
        kernel, model, _ = self.engine
        _, y, step, *_ = self.scene
        if y.gaps is Gaps.NONE or kernel._handles_gaps:
            new, log_ratios = kernel._propose(model, x, y, step, shape)
        else:
            # A proposal cannot be asked about a y with gaps, so those members move blind.
            new, log_ratios = propose_blind(model, x, y, step, shape)
            if y.gaps is Gaps.SOME:
                mask, guided = where_complete(
                    model, y, lambda y: kernel._propose(model, x, y, step, shape)
                )
                mask = mask.expand(shape)
                new, log_ratios = select(mask, guided[0], new), guided[1].where(mask, log_ratios)
        if lookahead is not None:
            log_ratios = log_ratios - lookahead
        return new, log_ratios if log_ratios.shape == shape else log_ratios.expand(shape)


def propose_blind(
    model: BoundModel,
    x: State,
    y: Observation,
    step: Step,
    shape: torch.Size,
    pin: Callable[[State], State] | None = None,
) -> tuple[State, Tensor]:
    """Move by the model's own dynamics, and weight by the likelihood."""
    prior = model.prior(x, step)
    new = prior.draw(shape) if pin is None else pin(prior.draw(shape))
    return new, prior.scored(model.log_likelihood(new, y, step), new)


def where_complete(
    model: BoundModel, y: Observation, work: Callable[[Observation], Any]
) -> tuple[Tensor, Any]:
    """Which members have all of `y`, and `work` done as if all had. Only theirs is watched."""
    complete = count_seen(model, y) == model.layout.observation_shape.numel()
    with model.apart() as witnesses:
        result = work(Observation(y.value))
    model.merge({method: witness.where(complete, 0.0) for method, witness in witnesses.items()})
    return complete, result


def count_seen(model: BoundModel, y: Observation) -> Tensor:
    """How many coordinates of its observation each batch member has."""
    assert y.seen is not None
    event_dims = len(model.layout.observation_shape)
    return y.seen[..., None].flatten(-1 - event_dims).sum(-1)
