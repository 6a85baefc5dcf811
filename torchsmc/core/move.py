"""The move that a filter hands to its resampler."""

from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..backends.inductor.runner import Compiler
from ..data.series import Gaps, Observation, Step
from ..model.adapter import BoundModel
from ..model.deferred_checks import Witnesses
from ..resampling.base import Generation, Move
from ..tensors.context import settings
from ..tensors.pytree import State, compact, requires_grad, select, take
from ..tensors.ranks import spread
from ..tensors.weights import NEG_INF
from .config import Plan
from .degeneracy import LOST
from .recipe import Recipe
from .stage import Propose, Stage, perform, propose_blind, seen_by_member
from .stage import count_seen as count_seen

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup

T = TypeVar("T")

Mover = Callable[[State, Tensor, Observation, Step, torch.Size], tuple[State, Tensor]]
"""As `moved`, from ancestors and their log weights."""


class Shake(Protocol):
    """Changes the ancestors that a resampler has chosen, before they move."""

    def __call__(self, x: State, shape: torch.Size) -> State:
        """Ancestors of this shape, from some that broadcast to it."""


class Engine(NamedTuple):
    """What stays the same through a run. A `mover` stands in for `moved`."""

    plan: Plan
    model: BoundModel
    compiler: Compiler
    mover: Mover | None = None


class Scene(NamedTuple):
    """What changes from step to step. At step 0 there are no particles."""

    particles: State
    y: Observation
    step: Step
    lookahead: Tensor | None = None
    log_weights: Tensor | None = None
    shake: Shake | None = None


class FilterMove(Move):
    """Moves the ancestors of one step."""

    def __init__(self, engine: Engine, scene: Scene) -> None:
        self.engine, self.scene = engine, scene

    @property
    def width(self) -> int:  # type: ignore[override]
        return self.engine.model.layout.width * self.engine.plan.recipe.draws

    @property
    def may_look(self) -> bool:
        return self.engine.model.may_look

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        layout, shape = self.engine.model.layout, ancestors.shape
        batch_dims = len(layout.batch)
        if ancestors.dim() > 1 + batch_dims and not layout.draws_in_moves:
            # The law of an ancestor that fills a whole column is worked out once.
            ancestors = compact(ancestors, batch_dims)
        return self._from(
            lambda values: take(values, ancestors, batch_dims), shape, self.scene.shake
        )

    def note_lost(self, evidence: Tensor) -> None:
        self.engine.model.watch(LOST, evidence)

    def stay(self, log_weights: Tensor) -> Generation:
        new, log_ratios = self._from(lambda values: values, log_weights.shape)
        return new, log_weights + log_ratios, self.engine.model.in_place(log_weights)

    def in_block(self, work: Callable[..., T], log_weights: Tensor, *options: Hashable) -> T:
        _, model, compiler, _ = self.engine
        layout = model.layout

        def isolated(scene: Scene, log_weights: Tensor) -> tuple[T, Witnesses]:
            with model.apart() as witnesses:
                return work(log_weights, type(self)(self.engine, scene), *options), witnesses

        def run(log_weights: Tensor) -> tuple[T, Witnesses]:
            if self.scene.particles is None:
                return isolated(self.scene, log_weights)
            return compiler.call((work, *options), isolated, self.scene, log_weights)

        def repeatable(log_weights: Tensor) -> tuple[T, Witnesses]:
            with settings(layout.dtype, layout.device):  # The backward pass comes from outside.
                return run(log_weights)

        wanted = layout.differentiable or requires_grad((self.scene, log_weights))
        if torch.is_grad_enabled() and wanted:
            result, witnesses = checkpoint(repeatable, log_weights, use_reentrant=False)
        else:
            result, witnesses = run(log_weights)
        model.merge(witnesses)
        return result

    def on_ranks(self, work: Callable[[], T], size: int, group: "ProcessGroup", like: Tensor) -> T:
        model = self.engine.model

        def watched() -> dict[str, object]:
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

    def _from(
        self,
        pick: Callable[[State], State],
        shape: torch.Size,
        shake: Shake | None = None,
    ) -> tuple[State, Tensor]:
        (plan, model, _, mover), (x, y, step, lookahead, log_weights, _) = self.engine, self.scene
        x = pick(x) if shake is None else shake(pick(x), shape)
        model.alive = lambda: pick(log_weights) > NEG_INF
        try:
            if mover is None or x is None:
                new, log_ratios = moved(plan.recipe, model, x, y, step, shape)
            else:
                new, log_ratios = mover(x, pick(log_weights), y, step, shape)
        finally:
            model.alive = None
        if lookahead is not None and not plan.recipe.adapted:
            log_ratios = log_ratios - pick(lookahead)
        return new, log_ratios if log_ratios.shape == shape else log_ratios.expand(shape)


def moved(
    recipe: Recipe,
    model: BoundModel,
    x: State,
    y: Observation,
    step: Step,
    shape: torch.Size,
    places: Tensor | None = None,
) -> tuple[State, Tensor]:
    """New particles of `shape` from the ancestors `x`, and their log ratios."""

    def by(propose: Propose, y: Observation) -> tuple[State, Tensor]:
        return perform(propose, Stage(model, x, y, step, shape, places))

    if y.gaps is Gaps.NONE or recipe.handles_gaps:
        return by(recipe.propose, y)
    # A proposal cannot be asked about a y with gaps, so those members move blind.
    new, log_ratios = by(propose_blind, y)
    if y.gaps is Gaps.ALL:
        return new, log_ratios
    mask, guided = where_complete(model, y, lambda y: by(recipe.propose, y))
    mask = mask.expand(shape)
    return select(mask, guided[0], new), guided[1].where(mask, log_ratios)


def where_complete(
    model: BoundModel, y: Observation, work: Callable[[Observation], T]
) -> tuple[Tensor, T]:
    """Which members have all of `y`, and `work` done as if all had. Only theirs is watched."""
    complete = seen_by_member(model, y).all(-1)
    with model.apart() as witnesses:
        result = work(Observation(y.value))
    model.merge({method: witness.where(complete, 0.0) for method, witness in witnesses.items()})
    return complete, result
