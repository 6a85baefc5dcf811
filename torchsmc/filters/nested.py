"""The local particle approximation of the optimal proposal."""

import math
from typing import Any

import torch
from torch import Tensor

from .._core.bound import BoundModel
from .._core.checks import count
from .._core.series import Gaps, Observation, Step
from .._core.tree import State, take, tree_map
from .._core.weights import draw_index, gradient_only, normalise
from ..model import StateSpaceModel
from .base import ParticleFilter
from .guided import proposals_of, propose_guided


class NestedFilter(ParticleFilter):
    """Each particle draws K candidates from its own ancestor, and keeps one by their weights.

    Its weight is the mean of theirs, which estimates p(y_t | x_{t-1}), so as K grows it becomes
    optimal SIR. Candidates come from the model's `proposal` if it has one. Independent resampling
    differs in drawing each particle's candidates from all the ancestors.

    Args:
        model: The model.
        num_particles: N.
        num_candidates: K.
        **options: As for `ParticleFilter`.

    Reference:
        Naesseth, Lindsten and Schon (2015), Nested sequential Monte Carlo methods.
    """

    _handles_gaps = True

    def __init__(
        self, model: StateSpaceModel, num_particles: int, num_candidates: int, **options: Any
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.num_candidates = self._draws_per_move = count("num_candidates", num_candidates)

    def _extra_methods(self) -> tuple[str, ...]:
        return proposals_of(self.model)

    def _propose(
        self, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
    ) -> tuple[State, Tensor]:
        table = torch.Size([self.num_candidates, *shape])
        methods, draws = self._methods if y.gaps is Gaps.NONE else (), model.layout.draws_in_moves
        if not draws:
            (candidates, log_ratios), draws = model.noticing_draws(
                lambda: propose_guided(methods, model, x, y, step, table)
            )
        if draws:
            x = tree_map(lambda leaf: leaf.expand(self.num_candidates, *leaf.shape), x)
            candidates, log_ratios = propose_guided(methods, model, x, y, step, table)
        log_ratios = log_ratios.expand(table)
        shares, log_total = normalise(log_ratios.detach())
        kept = draw_index(shares.exp())[None]
        log_mean = log_total - math.log(self.num_candidates)
        if log_ratios.requires_grad:
            log_mean = log_mean + gradient_only(log_ratios.gather(0, kept)[0])
        return tree_map(lambda leaf: leaf[0], take(candidates, kept)), log_mean
