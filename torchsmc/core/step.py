"""One observation, absorbed: the step that every filter and every resampler goes through."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.series import Missingness, Observation, Step
from ..model.adapter import BoundModel
from ..model.deferred_checks import CheckValues
from ..resampling.base import Generation, ResamplingPolicy
from ..tensors.pytree import State, gather_particles, identity_ancestors, tree_where
from ..tensors.weights import NEG_INF, gradient_only, log_sum, normalise, normalise_and_bound
from .block_step import step_in_blocks
from .move import FilterMove, RunContext, StepData, count_seen, where_complete
from .recipe import Recipe
from .stage import Stage

StepReport = dict[str, Any]
"""What a step leaves behind. The reports of a stretch of steps are stacked."""

Summary = Callable[[BoundModel, Generation, Observation, Step], StepReport]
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
    context: RunContext,
    policy: ResamplingPolicy,
    carry: Carry,
    y: Observation,
    step: Step,
    bounds_ess: bool = False,
) -> tuple[Generation, StepReport]:
    """The next generation, with its weights normalised, and the increment and witnesses.

    With `bounds_ess` it reports a bound on the ESS, which shows a collapse with no pass of its own.
    """
    config, model, *_ = context
    model.check_values = {}
    log_weights, log_first = carry.log_weights, None
    step_data = StepData(carry.particles, y, step, None, log_weights)
    if model.signature.blocks is not None:
        return _absorb_in_blocks(context, step_data, carry)
    first = carry.particles is None
    if config.recipe.lookahead is not None and not first and y.missingness is not Missingness.ALL:
        step_data, log_weights, log_first = _first_stage(context, step_data, log_weights, policy)

    watching: AbstractContextManager[CheckValues] = (
        nullcontext({}) if log_first is None else model.separate_checks()
    )
    with watching as of_move:
        move = FilterMove(context, step_data)
        choose = config.selector.start if first else config.selector.advance
        particles, log_weights, ancestors = choose(log_weights, move, policy)
    if config.recipe.update is not None:
        stage = Stage(model, carry.particles, y, step, log_weights.shape)
        particles, log_weights = config.recipe.update(stage, particles, log_weights)
    if config.variational and carry.log_weights.requires_grad:
        log_weights = log_weights - _resampling_terms(carry.log_weights, ancestors)
    log_weights, increment, spread = normalise_and_bound(log_weights)
    report: StepReport = {"ess": spread.detach().square()} if bounds_ess else {}

    if log_first is not None:
        alive = log_first != NEG_INF  # A proposal given an impossible y is 0 / 0.
        model.merge_checks(
            {name: check_value.where(alive, 0.0) for name, check_value in of_move.items()}
        )
        increment = (increment + log_first).where(alive, NEG_INF)
    if y.seen is not None:
        # With nothing seen the weights sum to 1, and what is left is rounding.
        increment = torch.where(count_seen(model, y) > 0, increment, gradient_only(increment))
    report |= {"increment": increment, "witnesses": model.check_values}
    return (particles, log_weights, ancestors), report


def _absorb_in_blocks(
    context: RunContext, step_data: StepData, carry: Carry
) -> tuple[Generation, StepReport]:
    """The report also has the `scores` for the next `Carry`."""
    new = step_in_blocks(context, step_data, carry.scores)
    log_weights = torch.full_like(carry.log_weights, -math.log(len(carry.log_weights)))
    report = {
        "increment": new.increments.sum(-1),
        "witnesses": context.model.check_values,
        "ess": new.ess.amin(-1),
        "block_ess": new.ess,
        "block_log_likelihood_increments": new.increments,
        "scores": new.scores,
    }
    return (new.particles, log_weights, identity_ancestors(log_weights)), report


def _resampling_terms(log_weights: Tensor, ancestors: Tensor) -> Tensor:
    """The gradient that each particle has from being picked, where any has changed its place."""
    was_resampled = (ancestors != identity_ancestors(ancestors)).any(0)
    return gradient_only(log_weights.gather(0, ancestors)).where(was_resampled, 0.0)


def first_stage_log_weights(
    recipe: Recipe, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
) -> Tensor:
    """The filter's log first-stage weights, and 0 for the members whose `y` has gaps."""

    def given(y: Observation) -> Tensor:
        assert recipe.lookahead is not None
        guess = recipe.lookahead(Stage(model, x, y, step, shape)).to(model.signature.dtype)
        if "predictive" not in recipe.methods:
            model.watch("lookahead", guess)
        return guess.expand(shape)

    if y.missingness is Missingness.NONE:
        return given(y)
    complete, lookahead = where_complete(model, y, given)
    return lookahead.where(complete, 0.0)


def _first_stage(
    context: RunContext, step_data: StepData, log_weights: Tensor, policy: ResamplingPolicy
) -> tuple[StepData, Tensor, Tensor]:
    """The scene with its lookahead, the ancestors' new weights, and the log of their sum."""
    (config, model, *_), (x, y, step, *_) = context, step_data
    lookahead = first_stage_log_weights(config.recipe, model, x, y, step, log_weights.shape)
    possible, exact = lookahead != NEG_INF, "predictive" in config.recipe.methods
    if not exact:
        # A guess of zero would shut out an ancestor that may yet explain y, and bias the filter.
        average = log_sum(log_weights + lookahead)
        lookahead = lookahead.where(possible, average.where(average != NEG_INF, 0.0)).detach()
    log_weights, log_total = normalise(log_weights + lookahead)
    if exact and not (policy.threshold == 1 and config.selector.decides_on_weights):
        # An ancestor that cannot explain y is moved all the same, with weight zero. Another
        # stands in for it, since its own proposal would be 0 / 0.
        x = tree_where(possible, x, gather_particles(x, lookahead.argmax(0, keepdim=True)))
        lookahead = lookahead.where(possible, 0.0)
    return StepData(x, y, step, lookahead, log_weights), log_weights, log_total
