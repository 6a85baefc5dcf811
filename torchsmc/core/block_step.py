"""The block particle filter's step: move the whole state, then weight and resample each block.

A resampler sees the B blocks as one more batch dimension. The step ends with equal weights, so its
result is an ordinary sample of whole states, and later code need not know of blocks.
"""

import math
from typing import NamedTuple

import torch
from torch import Size, Tensor

from ..data.partition import BlockPartition
from ..data.signature import ModelSignature
from ..model.locality import check_locality
from ..resampling.base import ALWAYS, Move
from ..resampling.classical import ClassicalSelector, draw_ancestors
from ..resampling.schemes import systematic
from ..tensors.particles import gather_particles
from ..tensors.pytree import State, tree_map
from ..tensors.shapes import unbroadcast
from ..tensors.weights import NEG_INF, effective_sample_size, gradient_only, normalise
from .move import FilterMove, RunContext, StepData, move_particles


class BlockStepResult(NamedTuple):
    """The result of one step of a block filter.

    Attributes:
        particles: The resampled particles, which have equal weights.
        increments: Each block's log-likelihood increment, `(*batch, B)`.
        ess: Each block's ESS before resampling, `(*batch, B)`.
        scores: Zeros `(N, *batch, B)` that carry the gradient of resampling, or None.
    """

    particles: State
    increments: Tensor
    ess: Tensor
    scores: Tensor | None


def step_in_blocks(
    context: RunContext, step_data: StepData, scores: Tensor | None
) -> BlockStepResult:
    """Run one step of a block filter, given the `scores` of the previous step."""
    move = _BlockMove(context, step_data)
    blocks, selector = move.blocks, context.config.selector
    assert step_data.log_weights is not None
    log_weights = step_data.log_weights[..., None].expand(
        *step_data.log_weights.shape, len(blocks.lists)
    )
    log_weights = log_weights if scores is None else log_weights + scores

    # With no observation, resampling would only lose the dependence between blocks.
    # Systematic resampling of equal weights keeps every particle where it is.
    scheme = None if step_data.y.missingness.has_a_whole_row else systematic
    if scheme is None and isinstance(selector, ClassicalSelector):
        scheme = selector.scheme
    if scheme is None:  # The resampler makes the moves, and may leave unequal weights.
        choose = selector.start if step_data.particles is None else selector.advance
        parts, log_weights, _ = choose(log_weights, move, ALWAYS)
        particles = move.merge(parts)
    else:
        particles, log_ratios = move.move_whole_states(step_data.particles, log_weights.shape[:-1])
        log_weights = log_weights + log_ratios

    if context.model.may_look and step_data.y.missingness.has_a_whole_row:
        x = context.config.model_state(particles)
        check_locality(context.model, x, step_data.y, step_data.step)

    log_weights, increments = normalise(log_weights)
    has_weight = increments > NEG_INF
    ess = effective_sample_size(log_weights.detach()).where(has_weight, 0.0)
    log_weights = log_weights.where(has_weight, -math.log(len(log_weights)))
    ancestors, _ = draw_ancestors(scheme or systematic, log_weights.detach())
    if scores is not None and not context.config.variational:
        scores = gradient_only(log_weights.gather(0, ancestors))
    if step_data.y.seen is not None:
        is_seen = seen_blocks(context.model.signature, step_data.y.seen)
        increments = increments.where(is_seen | ~has_weight, gradient_only(increments))
    return BlockStepResult(blocks.take(particles, ancestors), increments, ess, scores)


def seen_blocks(signature: ModelSignature, seen: Tensor) -> Tensor:
    """Return a mask `(*batch, B)` of the blocks with any observed value.

    The increment of any other block is only rounding error.
    """
    assert signature.blocks is not None
    by_unit = seen[..., None, :].flatten(-1 - len(signature.observation_shape), -2).sum(-2)
    return signature.blocks.sum_by_block(by_unit) > 0


class _BlockMove(FilterMove):
    """A move in which each block has its own ancestor.

    It takes ancestors `(*any, *batch, B)`, and returns the state split into blocks of M units,
    `(*any, *batch, B, *event, M)`.
    """

    in_blocks = True
    without_resampling = Move.without_resampling  # That of `FilterMove` would not split the state.

    @property
    def blocks(self) -> BlockPartition:
        blocks = self.context.model.signature.blocks
        assert blocks is not None
        return blocks

    @property
    def width(self) -> int:  # type: ignore[override]
        return super().width // len(self.blocks.lists)

    def __call__(self, ancestors: Tensor) -> tuple[State, Tensor]:
        signature, shape = self.context.model.signature, ancestors.shape[:-1]
        lead = len(shape) - len(signature.batch)
        if not signature.draws_in_moves:
            # Where many particles share an ancestor, build its distribution only once.
            ancestors = unbroadcast(ancestors, 1 + len(signature.batch))
        if ancestors.stride(-1) == 0:
            x = gather_particles(self.step_data.particles, ancestors[..., 0], len(signature.batch))
        else:
            x = self.blocks.take(self.step_data.particles, ancestors.flatten(0, lead - 1))
            x = tree_map(lambda leaf: leaf.unflatten(0, ancestors.shape[:lead]), x)
        new, log_ratios = self.move_whole_states(x, shape)
        return tree_map(lambda x: self.blocks.split(x).movedim(-2, len(shape)), new), log_ratios

    def report_lost_track(self, evidence: Tensor) -> None:
        super().report_lost_track(evidence.amax(-1))

    def move_whole_states(self, x: State, shape: Size) -> tuple[State, Tensor]:
        """Move the ancestors `x`. Return whole states, and each block's incremental log weight."""
        config, model, _, mover = self.context
        y, step = self.step_data.y, self.step_data.step
        if mover is not None and x is not None:
            return mover(x, torch.zeros(()), y, step, shape)
        new, by_unit = move_particles(config.recipe, model, x, y, step, shape)
        return new, self.blocks.sum_by_block(by_unit.expand(shape + model.signature.ratio_shape))

    def merge(self, parts: State) -> State:
        """Join the blocks of each particle into a whole state."""
        dim = 1 + len(self.context.model.signature.batch)
        return tree_map(lambda x: self.blocks.merge(x.movedim(dim, -2)), parts)
