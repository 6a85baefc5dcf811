"""One observation, absorbed: the step that every filter and every resampler goes through."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.series import Gaps, Observation, Step
from ..model.adapter import BoundModel
from ..model.deferred_checks import Witnesses
from ..resampling.base import Generation, Policy
from ..tensors.pytree import State, identity, select, take
from ..tensors.weights import NEG_INF, gradient_only, log_sum, normalise, normalise_and_bound
from .block_step import step_in_blocks
from .move import Engine, FilterMove, Scene, count_seen, where_complete
from .recipe import Recipe
from .stage import Stage

Report = dict[str, Any]
"""What a step leaves behind. The reports of a stretch of steps are stacked."""

Summary = Callable[[BoundModel, Generation, Observation, Step], Report]
"""Adds to a step's report, given the generation with its weights normalised."""


class Carry(NamedTuple):
    """What one step hands to the next. `due` is kept only where the host acts on it.

    `scores` are those of a step in blocks, if a gradient is wanted.
    """

    particles: State
    log_weights: Tensor
    due: Tensor | None = None
    scores: Tensor | None = None


def absorb(
    engine: Engine,
    policy: Policy,
    carry: Carry,
    y: Observation,
    step: Step,
    bounds_ess: bool = False,
) -> tuple[Generation, Report]:
    """The next generation, with its weights normalised, and the increment and witnesses.

    With `bounds_ess` it reports a bound on the ESS, which shows a collapse with no pass of its own.
    """
    plan, model, *_ = engine
    model.witnesses = {}
    log_weights, log_first = carry.log_weights, None
    scene = Scene(carry.particles, y, step, None, log_weights)
    if model.layout.blocks is not None:
        return _absorb_in_blocks(engine, scene, carry)
    first = carry.particles is None
    if plan.recipe.lookahead is not None and not first and y.gaps is not Gaps.ALL:
        scene, log_weights, log_first = _first_stage(engine, scene, log_weights, policy)

    watching: AbstractContextManager[Witnesses] = (
        nullcontext({}) if log_first is None else model.apart()
    )
    with watching as of_move:
        move = FilterMove(engine, scene)
        choose = plan.selector.start if first else plan.selector.advance
        particles, log_weights, ancestors = choose(log_weights, move, policy)
    if plan.recipe.update is not None:
        stage = Stage(model, carry.particles, y, step, log_weights.shape)
        particles, log_weights = plan.recipe.update(stage, particles, log_weights)
    if plan.variational and carry.log_weights.requires_grad:
        log_weights = log_weights - _resampling_terms(carry.log_weights, ancestors)
    log_weights, increment, spread = normalise_and_bound(log_weights)
    report: Report = {"ess": spread.detach().square()} if bounds_ess else {}

    if log_first is not None:
        alive = log_first != NEG_INF  # A proposal given an impossible y is 0 / 0.
        model.merge({name: witness.where(alive, 0.0) for name, witness in of_move.items()})
        increment = (increment + log_first).where(alive, NEG_INF)
    if y.seen is not None:
        # With nothing seen the weights sum to 1, and what is left is rounding.
        increment = torch.where(count_seen(model, y) > 0, increment, gradient_only(increment))
    report |= {"increment": increment, "witnesses": model.witnesses}
    return (particles, log_weights, ancestors), report


def _absorb_in_blocks(engine: Engine, scene: Scene, carry: Carry) -> tuple[Generation, Report]:
    """The report also has the `scores` for the next `Carry`."""
    new = step_in_blocks(engine, scene, carry.scores)
    log_weights = torch.full_like(carry.log_weights, -math.log(len(carry.log_weights)))
    report = {
        "increment": new.increments.sum(-1),
        "witnesses": engine.model.witnesses,
        "ess": new.ess.amin(-1),
        "block_ess": new.ess,
        "block_log_likelihood_increments": new.increments,
        "scores": new.scores,
    }
    return (new.particles, log_weights, identity(log_weights)), report


def _resampling_terms(log_weights: Tensor, ancestors: Tensor) -> Tensor:
    """The gradient that each particle has from being picked, where any has changed its place."""
    was_resampled = (ancestors != identity(ancestors)).any(0)
    return gradient_only(log_weights.gather(0, ancestors)).where(was_resampled, 0.0)


def look_ahead(
    recipe: Recipe, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
) -> Tensor:
    """The filter's log first-stage weights, and 0 for the members whose `y` has gaps."""

    def given(y: Observation) -> Tensor:
        assert recipe.lookahead is not None
        guess = recipe.lookahead(Stage(model, x, y, step, shape)).to(model.layout.dtype)
        if "predictive" not in recipe.methods:
            model.watch("lookahead", guess)
        return guess.expand(shape)

    if y.gaps is Gaps.NONE:
        return given(y)
    complete, lookahead = where_complete(model, y, given)
    return lookahead.where(complete, 0.0)


def _first_stage(
    engine: Engine, scene: Scene, log_weights: Tensor, policy: Policy
) -> tuple[Scene, Tensor, Tensor]:
    """The scene with its lookahead, the ancestors' new weights, and the log of their sum."""
    (plan, model, *_), (x, y, step, *_) = engine, scene
    lookahead = look_ahead(plan.recipe, model, x, y, step, log_weights.shape)
    possible, exact = lookahead != NEG_INF, "predictive" in plan.recipe.methods
    if not exact:
        # A guess of zero would shut out an ancestor that may yet explain y, and bias the filter.
        average = log_sum(log_weights + lookahead)
        lookahead = lookahead.where(possible, average.where(average != NEG_INF, 0.0)).detach()
    log_weights, log_total = normalise(log_weights + lookahead)
    if exact and not (policy.threshold == 1 and plan.selector.decides_on_weights):
        # An ancestor that cannot explain y is moved all the same, with weight zero. Another
        # stands in for it, since its own proposal would be 0 / 0.
        x = select(possible, x, take(x, lookahead.argmax(0, keepdim=True)))
        lookahead = lookahead.where(possible, 0.0)
    return Scene(x, y, step, lookahead, log_weights), log_weights, log_total
