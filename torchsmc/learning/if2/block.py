"""Iterated filtering with a filter in blocks, each of which resamples its own parameters.

A parameter whose last dimension is the units goes with them. Of any other, each block has a copy,
and the copies are pooled after each pass, as those of the series in a panel are.

Reference:
    Ionides, Ning and Wheeler (2024), An iterated block particle filter for inference on coupled
    dynamic systems with shared and unit-specific parameters.
"""

from collections.abc import Collection
from dataclasses import replace
from functools import reduce

import torch
from torch import Size, Tensor

from ...core.move import move_particles
from ...core.recipe import Recipe
from ...data.series import Observation, Step
from ...tensors.pytree import State, leaves, tree_map
from ..problem import Problem
from .perturbed_filter import HOPELESS, Free, Swarm


class BlockSwarm(Swarm):
    """In `free` the blocks follow the batch. A parameter that goes with the units has 1 there."""

    def __init__(
        self, problem: Problem, points: Tensor, held: set[str], early: Collection[str] | None
    ) -> None:
        assert problem.signature.blocks is not None
        self._blocks = problem.signature.blocks
        self._dim = 2 + len(problem.signature.batch)
        self._copied = {name for name in problem.space.priors if not _is_by_unit(problem, name)}
        self.early: set[str] = set()
        super().__init__(problem, points, held, early)

    def recipe(self, scales: Free) -> Recipe:
        return replace(super().recipe(scales), blocks=self._blocks.lists)

    def _spread(self, name: str, x: Tensor, lead: int) -> Tensor:
        dim = lead + self._dim - 2
        x = super()._spread(name, x, lead).unsqueeze(dim)
        return x.expand(*x.shape[:dim], self._copies(name), *x.shape[dim + 1 :])

    def _holders(self, name: str) -> Size:
        return Size([*super()._holders(name), self._copies(name)])

    def _shared(self, name: str) -> list[int]:
        return [*super()._shared(name), self._dim - 2]

    def _copies(self, name: str) -> int:
        return len(self._blocks.lists) if name in self._copied else 1

    def _as_carried(self, free: Free) -> Free:
        """Each unit carries its block's copy."""
        owner = self._blocks.owner
        return {
            name: x.movedim(self._dim, -1)[..., owner]
            if name in self._copied
            else x.squeeze(self._dim)
            for name, x in free.items()
        }

    def _as_free(self, carried: Free) -> Free:
        first = self._blocks.table[:, 0]
        return {
            name: x[..., first].movedim(-1, self._dim)
            if name in self._copied
            else x.unsqueeze(self._dim)
            for name, x in carried.items()
        }

    def _moved(
        self, free: Free, x: State, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        """A model takes one value of a shared parameter, so each block's copy has its own move.

        Only that block is kept of it, and a compiled step works out no more than is kept.
        """
        varying = self._copied - self.held - (set() if x is None else self.early)
        moves = len(self._blocks.lists) if varying else 1

        def for_each_move(leaf: Tensor) -> Tensor:
            return leaf[:, :, :moves].expand(-1, -1, moves, *leaf.shape[3:]).flatten(1, 2)

        def kept(leaf: Tensor) -> Tensor:
            leaf = leaf[0].unflatten(0, (*shape[:2], moves))
            if moves == 1:
                return leaf[:, :, 0]
            owner = self._blocks.owner.expand(*shape[:2], 1, *leaf.shape[3:])
            return leaf.gather(2, owner)[:, :, 0]

        free = {name: for_each_move(leaf.movedim(self._dim, 2)) for name, leaf in free.items()}
        x = tree_map(lambda leaf: for_each_move(leaf[:, :, None]).flatten(0, 1)[None], x)
        config, model = self._bound(free, Size([shape[0], shape[1] * moves, *shape[2:]]))
        flat = Size([1, *model.signature.batch])
        new, log_ratios = move_particles(config.recipe, model, x, y, step, flat)
        new = tree_map(kept, new)
        log_ratios = kept(log_ratios.expand(flat + model.signature.ratio_shape))
        faults = (_has_nan(leaf, len(shape)) for leaf in leaves(new))
        possible = (log_ratios.abs() < -HOPELESS) & ~reduce(torch.logical_or, faults)
        return new, torch.where(possible, log_ratios, HOPELESS)


def _is_by_unit(problem: Problem, name: str) -> bool:
    """Whether its last dimension is the units, and not that of the series, nor a simplex."""
    space = problem.space
    shape = space.packing.shapes[name]
    own = shape[len(problem.signature.batch) - problem.gaps[name] :]
    is_plain = space.maps[name].forward_shape(shape) == shape
    return is_plain and own[-1:] == problem.signature.ratio_shape


def _has_nan(leaf: Tensor, lead: int) -> Tensor:
    """For each particle and unit. The model's witnesses would not say which unit it was."""
    return leaf.isnan().unsqueeze(lead).flatten(lead, -2).any(lead)
