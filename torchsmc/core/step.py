"""One step of SMC, shared by every filter and resampler: resample, move, weight, normalise."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..data.series import Missingness, Observation, Step
from ..data.step import as_moving, idle_units, tied_units, without_idle
from ..model.adapter import BoundModel
from ..model.deferred_checks import CheckValues
from ..resampling.base import Generation, ResamplingPolicy
from ..tensors.particles import gather_particles, identity_ancestors, tree_where
from ..tensors.pytree import State, UserState, tree_map
from ..tensors.shapes import pad_right
from ..tensors.weights import NEG_INF, gradient_only, log_sum, normalise, normalise_and_bound
from .block_step import step_in_blocks
from .move import FilterMove, RunContext, StepData, count_seen
from .recipe import Recipe
from .stage import Stage, flat_seen

StepReport = dict[str, Any]
"""The outputs of a step, by name. Those of several steps are stacked along dimension 0."""

Summary = Callable[[BoundModel, Generation, Observation, Step], StepReport]
"""Computes extra entries of a step's report, from the particles and normalised weights."""


class Carry(NamedTuple):
    """The state that one step passes to the next.

    Attributes:
        particles: The particles, or None before step 0.
        log_weights: Their normalised log weights.
        due: Whether the next step resamples. It is set only if Python makes that decision.
        scores: A block filter's resampling scores, if a gradient is needed.
    """

    particles: UserState
    log_weights: Tensor
    due: Tensor | None = None
    scores: Tensor | None = None


def filter_step(
    context: RunContext,
    policy: ResamplingPolicy,
    carry: Carry,
    y: Observation,
    step: Step,
    bounds_ess: bool = False,
) -> tuple[Generation, StepReport]:
    """Assimilate one observation, or take one sub-step. An idle unit keeps its sample.

    Returns:
        The new generation, with normalised weights, and a report with the log-likelihood increment
        and the check values. With `bounds_ess` the report also has an upper bound on the ESS, which
        reveals a collapse without another pass over the weights.
    """
    generation, report = _step_of_every_unit(
        context, policy, carry, y, without_idle(step), bounds_ess
    )
    idle = idle_units(step)
    if idle is None or carry.particles is None or (context.model.may_look and not idle.any()):
        return generation, report
    return _undone_where(idle.expand(carry.log_weights.shape[1:]), carry, generation, report)


def _undone_where(
    idle: Tensor, carry: Carry, generation: Generation, report: StepReport
) -> tuple[Generation, StepReport]:
    """Return the results of a step, as they would be had the `idle` batch elements not taken it."""

    def replaced(x: Tensor, value: float) -> Tensor:
        return torch.where(pad_right(idle, max(x.dim(), idle.dim())), value, x)

    before = carry.particles, carry.log_weights, identity_ancestors(carry.log_weights)
    pairs = zip(generation, before, strict=True)
    particles, log_weights, ancestors = (tree_where(~idle[None], *pair) for pair in pairs)
    for name in report.keys() & {"increment", "check_values", "block_log_likelihood_increments"}:
        report[name] = tree_map(lambda x: replaced(x, 0.0), report[name])
    for name in report.keys() & {"ess", "block_ess"}:
        report[name] = replaced(report[name], len(log_weights))
    if report.get("scores") is not None:
        report["scores"] = tree_where(idle[None], carry.scores, report["scores"])
    return (particles, log_weights, ancestors), report


def _step_of_every_unit(
    context: RunContext,
    policy: ResamplingPolicy,
    carry: Carry,
    y: Observation,
    step: Step,
    bounds_ess: bool,
) -> tuple[Generation, StepReport]:
    config, model, *_ = context
    model.check_values = {}
    log_weights = carry.log_weights
    drops_scores = config.variational and log_weights.requires_grad
    if drops_scores and config.selector.only_picks_indices and config.recipe.update is None:
        log_weights = log_weights.detach()
    is_detached = not log_weights.requires_grad
    log_first_stage = None
    step_data = StepData(carry.particles, y, step, None, log_weights)
    if model.signature.blocks is not None:
        return _block_filter_step(context, step_data, carry)
    first = carry.particles is None
    is_between = y.missingness is Missingness.BETWEEN
    policy = config.selector.policy_between(policy) if is_between else policy
    if config.recipe.lookahead is not None and not first and y.missingness.has_a_whole_row:
        step_data, log_weights, log_first_stage = _apply_first_stage(
            context, step_data, log_weights, policy
        )

    checks: AbstractContextManager[CheckValues] = (
        nullcontext({}) if log_first_stage is None else model.separate_checks()
    )
    with checks as move_checks:
        move = FilterMove(context, step_data)
        choose = config.selector.start if first else config.selector.advance
        if is_between and _keeps_ancestors(model, policy, log_weights):
            particles, log_weights, ancestors = move.without_resampling(log_weights)
        else:
            particles, log_weights, ancestors = choose(log_weights, move, policy)
    if config.recipe.update is not None and not is_between:
        stage = Stage(model, carry.particles, y, step, log_weights.shape)
        particles, log_weights = config.recipe.update(stage, particles, log_weights)
    if drops_scores:
        log_weights = _without_scores(model, log_weights, ancestors, carry.log_weights, is_detached)
    log_weights, increment, inverse_max_weight = normalise_and_bound(log_weights)
    report: StepReport = {"ess": inverse_max_weight.detach().square()} if bounds_ess else {}

    if log_first_stage is not None:
        # Given an impossible y, a proposal is 0 / 0. That NaN is not the model's error.
        possible = log_first_stage != NEG_INF
        model.merge_checks({key: value.where(possible, 0.0) for key, value in move_checks.items()})
        increment = (increment + log_first_stage).where(possible, NEG_INF)
    if y.seen is not None:
        # With nothing observed the weights sum to 1, so the increment is only rounding error.
        increment = torch.where(count_seen(model, y) > 0, increment, gradient_only(increment))
    report |= {"increment": increment, "check_values": model.check_values}
    return (particles, log_weights, ancestors), report


def _keeps_ancestors(model: BoundModel, policy: ResamplingPolicy, log_weights: Tensor) -> bool:
    """Return whether it is known that no batch element resamples."""
    if policy.threshold in (0, 1):
        return policy.threshold == 0
    return model.may_look and not policy.due(log_weights).any()


def _block_filter_step(
    context: RunContext, step_data: StepData, carry: Carry
) -> tuple[Generation, StepReport]:
    """Do `filter_step` for a block filter. The report has the `scores` for the next `Carry`."""
    new = step_in_blocks(context, step_data, carry.scores)
    log_weights = torch.full_like(carry.log_weights, -math.log(len(carry.log_weights)))
    report = {
        "increment": new.increments.sum(-1),
        "check_values": context.model.check_values,
        "ess": new.ess.amin(-1),
        "block_ess": new.ess,
        "block_log_likelihood_increments": new.increments,
        "scores": new.scores,
    }
    return (new.particles, log_weights, identity_ancestors(log_weights)), report


def _without_scores(
    model: BoundModel, log_weights: Tensor, ancestors: Tensor, previous: Tensor, is_detached: bool
) -> Tensor:
    """Return log weights that have the gradient of the `previous` ones only where none resampled.

    `is_detached` says that the step ran on detached weights, and so has none of that gradient yet.
    """
    was_resampled = (ancestors != model.identity_ancestors(ancestors)).any(0)
    if not is_detached:
        return log_weights - gradient_only(previous.gather(0, ancestors)).where(was_resampled, 0.0)
    if model.may_look and was_resampled.all():
        return log_weights
    return log_weights + torch.where(was_resampled, 0.0, gradient_only(previous))


def first_stage_log_weights(
    recipe: Recipe,
    model: BoundModel,
    x: State | None,
    y: Observation,
    step: Step,
    shape: torch.Size,
) -> Tensor:
    """Return the recipe's log first-stage weights, or 0 where `y` is incomplete or tied."""

    def given(y: Observation) -> Tensor:
        assert recipe.lookahead is not None
        lookahead = recipe.lookahead(Stage(model, x, y, as_moving(step), shape)).to(
            model.signature.dtype
        )
        if "predictive" not in recipe.methods:
            model.watch("lookahead", lookahead)
        return lookahead.expand(shape)

    if y.missingness is Missingness.NONE and tied_units(step) is None:
        return given(y)
    applies = torch.tensor(True) if y.seen is None else flat_seen(model, y).all(-1)
    applies = applies if (tied := tied_units(step)) is None else applies & ~tied
    with model.checks_only_where(applies):
        return given(Observation(y.value)).where(applies, 0.0)


def _apply_first_stage(
    context: RunContext, step_data: StepData, log_weights: Tensor, policy: ResamplingPolicy
) -> tuple[StepData, Tensor, Tensor]:
    """Multiply the ancestors' weights by their first-stage weights, as an auxiliary filter does.

    Returns:
        The step's data with its lookahead, the new normalised log weights, and the log of their sum
        before normalising.
    """
    config, model, *_ = context
    x, y, step, *_ = step_data
    lookahead = first_stage_log_weights(config.recipe, model, x, y, step, log_weights.shape)
    possible = lookahead != NEG_INF
    exact = "predictive" in config.recipe.methods
    if not exact:
        # An approximate weight of zero would exclude an ancestor that may explain y: a bias.
        average = log_sum(log_weights + lookahead)
        lookahead = lookahead.where(possible, average.where(average != NEG_INF, 0.0)).detach()
    log_weights, log_total = normalise(log_weights + lookahead)
    if exact and not (policy.threshold == 1 and config.selector.decides_on_weights):
        # An ancestor that cannot explain y is still moved, with weight zero. Its proposal
        # would be 0 / 0, so the best ancestor replaces it.
        x = tree_where(possible, x, gather_particles(x, lookahead.argmax(0, keepdim=True)))
        lookahead = lookahead.where(possible, 0.0)
    return StepData(x, y, step, lookahead, log_weights), log_weights, log_total
