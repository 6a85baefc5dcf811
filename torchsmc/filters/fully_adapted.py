"""The fully adapted auxiliary particle filter (FA-APF)."""

from dataclasses import replace
from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from ..core.config import adapted_recipe
from ..core.recipe import Recipe
from ..core.stage import Stage
from ..data.signature import ModelSignature
from ..model.base import StateSpaceModel, defines, lacking_method
from ..model.properties import (
    Needs,
    Property,
    check_findings,
    declare,
    drawing,
    record_finding,
    rely_on,
)
from ..models.gaussian import GaussianTransitionModel, is_built_in, warn_of_overrides
from ..resampling.base import Resampler
from ..resampling.fully_adapted import not_adaptable_error
from ..resampling.names import as_filters_resampler
from ..tensors.pytree import State
from .auxiliary import AuxiliaryFilter, first_stage
from .base import ParticleFilter
from .bootstrap import BootstrapFilter
from .guided import GuidedFilter, propose_guided
from .options import RunOptions

_EXACT = ("predictive", "optimal_proposal")

_NEEDS = declare(
    Needs(
        "FullyAdaptedFilter",
        (Property.LIKELIHOOD_DENSITY, Property.PROPOSAL_DENSITIES, Property.EXACT_ADAPTATION),
        instead='AuxiliaryFilter with proposal="auto" approximates both, and corrects the weights.',
    )
)


class FullyAdaptedFilter(ParticleFilter):
    """FA-APF: weights ancestors by `predictive`, resamples, then draws from `optimal_proposal`.

    Its particles are distinct and equally weighted. With the optimal proposal, independent
    resampling has the same distribution as multinomial resampling, so it is done that way, in O(N).
    See `ParticleFilter` for the arguments.

    Reference:
        Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        resampler: str | Resampler = "systematic",
        ess_threshold: float | None = None,
        **options: Unpack[RunOptions],
    ) -> None:
        threshold = 1.0 if ess_threshold is None else ess_threshold
        super().__init__(model, num_particles, ess_threshold=threshold, **options)
        # Set last, to skip the limit on independent resampling's table, which is never made here.
        self.resampler = as_filters_resampler(resampler)
        check_findings(_NEEDS, {Property.EXACT_ADAPTATION: lacking_method(model, *_EXACT)})

    def recipe(self) -> Recipe:
        return _recipe(self.model)


@adapted_recipe.register(BootstrapFilter)
@adapted_recipe.register(GuidedFilter)
@adapted_recipe.register(FullyAdaptedFilter)
def _adapted_recipe(pf: ParticleFilter) -> Recipe:
    """Return the fully adapted recipe, unless the filter's class overrides `recipe`."""
    plain = (BootstrapFilter, GuidedFilter, AuxiliaryFilter, FullyAdaptedFilter)
    if not any(type(pf).recipe is kind.recipe for kind in plain):
        raise not_adaptable_error(type(pf).__name__)
    needs = replace(_NEEDS, name="resampler='fully_adapted'")
    check_findings(needs, {Property.EXACT_ADAPTATION: lacking_method(pf.model, *_EXACT)})
    return _recipe(pf.model)


def _recipe(model: StateSpaceModel) -> Recipe:
    if any(is_built_in(model, method) for method in _EXACT):
        calls_transition = isinstance(model, GaussianTransitionModel)
        replaced = ("likelihood",) if calls_transition else ("transition", "likelihood")
        warn_of_overrides(model, replaced, "full adaptation")
    first = ("initial_proposal",) if defines(model, "initial_proposal") else ()
    methods = (*first, *_EXACT)
    return Recipe(
        partial(_propose, methods),
        lookahead=partial(first_stage, methods),
        methods=methods,
        adapted=True,
        prepare=_prepare,
    )


def _propose(methods: tuple[str, ...], stage: Stage) -> tuple[State, Tensor]:
    if stage.is_first:
        return propose_guided(methods, stage)
    return stage.draw(stage.law("optimal_proposal")), torch.zeros(())


def _prepare(signature: ModelSignature) -> None:
    record_finding(signature, Property.EXACT_ADAPTATION, drawing(signature, _EXACT))
    rely_on(_NEEDS, signature)
