"""The iterated block particle filter (IBPF): IF2 in which each block resamples its parameters.

A parameter whose last dimension indexes the units is resampled with those units. Each block has its
own copy of any other parameter. The copies are pooled after each iteration, as they are for the
series of a panel.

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
from ...engine.run import Run
from ...model.locality import check_locality_ahead
from ...model.properties import Property, record_finding
from ...tensors.pytree import State, leaves, tree_map
from ..problem import Problem
from .perturbed_filter import IMPOSSIBLE_LOG_WEIGHT, Params, Swarm


class BlockSwarm(Swarm):
    """The swarms of IBPF.

    In `params`, a dimension for the blocks follows the batch dimensions. It has size 1 for a
    unit-specific parameter.
    """

    def __init__(
        self, problem: Problem, points: Tensor, held: set[str], start_only: Collection[str] | None
    ) -> None:
        assert problem.signature.blocks is not None
        # A step of the swarm cannot check the model, whose parameters differ between particles.
        run = Run.of(problem.example, problem.rows(1), thorough=False)
        check_locality_ahead(run.model, run.series, None)
        record_finding(problem.signature, Property.LOCAL_LIKELIHOOD, None)
        self._blocks = problem.signature.blocks
        self._dim = 2 + len(problem.signature.batch)
        self._copied = {
            name for name in problem.space.priors if not _is_unit_specific(problem, name)
        }
        self.start_only: set[str] = set()
        super().__init__(problem, points, held, start_only)

    def recipe(self, scales: Params) -> Recipe:
        return replace(super().recipe(scales), blocks=self._blocks.lists)

    def _expand_to_batch(self, name: str, x: Tensor, lead: int) -> Tensor:
        dim = lead + self._dim - 2
        x = super()._expand_to_batch(name, x, lead).unsqueeze(dim)
        return x.expand(*x.shape[:dim], self._copies(name), *x.shape[dim + 1 :])

    def _swarm_shape(self, name: str) -> Size:
        return Size([*super()._swarm_shape(name), self._copies(name)])

    def _shared_dims(self, name: str) -> list[int]:
        return [*super()._shared_dims(name), self._dim - 2]

    def _copies(self, name: str) -> int:
        return len(self._blocks.lists) if name in self._copied else 1

    def _to_particles(self, params: Params) -> Params:
        """Give each unit its block's copy of every shared parameter."""
        owner = self._blocks.owner
        return {
            name: x.movedim(self._dim, -1)[..., owner]
            if name in self._copied
            else x.squeeze(self._dim)
            for name, x in params.items()
        }

    def _from_particles(self, carried: Params) -> Params:
        first = self._blocks.table[:, 0]
        return {
            name: x[..., first].movedim(-1, self._dim)
            if name in self._copied
            else x.unsqueeze(self._dim)
            for name, x in carried.items()
        }

    def _propagate(
        self, params: Params, x: State | None, y: Observation, step: Step, shape: Size
    ) -> tuple[State, Tensor]:
        """Propagate the particles once for each block, under its copy of the shared parameters.

        A model accepts only one value of a shared parameter, so each copy needs a propagation of
        its own. Only that block's units are kept from it, and a compiled step computes only those.
        """
        varying = self._copied - self.held - (set() if x is None else self.start_only)
        copies = len(self._blocks.lists) if varying else 1

        def for_each_copy(leaf: Tensor) -> Tensor:
            return leaf[:, :, :copies].expand(-1, -1, copies, *leaf.shape[3:]).flatten(1, 2)

        def own_blocks(leaf: Tensor) -> Tensor:
            leaf = leaf[0].unflatten(0, (*shape[:2], copies))
            if copies == 1:
                return leaf[:, :, 0]
            owner = self._blocks.owner.expand(*shape[:2], 1, *leaf.shape[3:])
            return leaf.gather(2, owner)[:, :, 0]

        params = {name: for_each_copy(leaf.movedim(self._dim, 2)) for name, leaf in params.items()}
        x = tree_map(lambda leaf: for_each_copy(leaf[:, :, None]).flatten(0, 1)[None], x)
        config, model = self._build_model(params, Size([shape[0], shape[1] * copies, *shape[2:]]))
        flat = Size([1, *model.signature.batch])
        new, log_ratios = move_particles(config.recipe, model, x, y, step, flat)
        new = tree_map(own_blocks, new)
        log_ratios = own_blocks(log_ratios.expand(flat + model.signature.ratio_shape))
        nans = (_has_nan(leaf, len(shape)) for leaf in leaves(new))
        possible = (log_ratios.abs() < -IMPOSSIBLE_LOG_WEIGHT) & ~reduce(torch.logical_or, nans)
        return new, torch.where(possible, log_ratios, IMPOSSIBLE_LOG_WEIGHT)


def _is_unit_specific(problem: Problem, name: str) -> bool:
    """Return whether a parameter's last dimension indexes the units.

    A dimension that indexes the series, or the entries of a simplex, does not count.
    """
    space = problem.space
    shape = space.packing.shapes[name]
    event_shape = shape[len(problem.signature.batch) - problem.singleton_dims[name] :]
    is_elementwise = space.transforms[name].forward_shape(shape) == shape
    return is_elementwise and event_shape[-1:] == problem.signature.ratio_shape


def _has_nan(leaf: Tensor, lead: int) -> Tensor:
    """Return whether the state has a NaN, for each particle and unit.

    The model's deferred checks would not say which unit had it.
    """
    return leaf.isnan().unsqueeze(lead).flatten(lead, -2).any(lead)
