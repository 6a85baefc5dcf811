"""Nested SMC, which approximates the optimal proposal by importance sampling."""

import math
from functools import partial
from typing import Unpack

from torch import Tensor

from ..core.config import filter_needs
from ..core.recipe import Recipe
from ..core.stage import Propose, Stage, has_nothing_to_guide
from ..model.base import StateSpaceModel
from ..model.properties import declare
from ..tensors.checks import check_count
from ..tensors.particles import gather_particles
from ..tensors.pytree import State, tree_map
from ..tensors.weights import draw_index, gradient_only, normalise
from .base import ParticleFilter
from .guided import proposal_methods, propose_guided
from .options import Options

declare(filter_needs("NestedFilter", proposes=True))


class NestedFilter(ParticleFilter):
    """Draws K candidates from each particle's own ancestor, and keeps one by their weights.

    The particle's weight is the mean of its candidates' weights, which estimates p(y_t | x_{t-1}).
    So as K grows, the filter becomes optimal SIR. Candidates come from the model's `proposal` if it
    has one. Independent resampling differs in drawing each particle's candidates from all the
    ancestors.

    Args:
        model: The model.
        num_particles: N.
        num_candidates: K.
        **options: As for `ParticleFilter`.

    Reference:
        Naesseth, Lindsten and Schon (2015), Nested sequential Monte Carlo methods.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        num_candidates: int,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        self.num_candidates = check_count("num_candidates", num_candidates)

    def recipe(self) -> Recipe:
        methods = proposal_methods(self.model)
        propose = partial(self._best_of, partial(propose_guided, methods))
        return Recipe(propose, methods=methods, handles_gaps=True, draws=self.num_candidates)

    def _best_of(self, propose: Propose, stage: Stage) -> tuple[State, Tensor]:
        """Draw K candidates by `propose`. Return one, sampled by weight, and their mean weight."""
        if has_nothing_to_guide(stage):
            return propose(stage)
        candidates, log_ratios = stage.repeat(propose, self.num_candidates)
        shares, log_total = normalise(log_ratios.detach())
        kept = draw_index(shares.exp())[None]
        log_mean = log_total - math.log(self.num_candidates)
        if log_ratios.requires_grad:
            log_mean = log_mean + gradient_only(log_ratios.gather(0, kept)[0])
        return tree_map(lambda leaf: leaf[0], gather_particles(candidates, kept)), log_mean
