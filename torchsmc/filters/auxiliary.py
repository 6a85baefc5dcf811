"""The auxiliary particle filter."""

from functools import partial
from typing import Unpack

import torch
from torch import Tensor

from ..core.config import filter_needs
from ..core.recipe import Recipe
from ..core.stage import Stage, draws_itself
from ..distributions.families import is_distribution
from ..distributions.supports import support_of
from ..model.base import StateSpaceModel, defines
from ..model.program_distribution import ProgramDistribution
from ..model.properties import declare
from ..tensors.pytree import State, tree_map
from .base import ParticleFilter
from .guided import GuidedFilter, check_proposal, proposal_methods, propose_guided
from .laplace_proposal import look_ahead_automatic, propose_automatic, require_autograd
from .options import Options

declare(filter_needs("AuxiliaryFilter", proposes=True))


class AuxiliaryFilter(GuidedFilter):
    """Favours the ancestors likely to explain the next observation, and then corrects the weights.

    The first-stage weight is the model's `lookahead`, else the density of its `predictive`, else
    the likelihood at the transition's mean. Particles move by `proposal` if the model has one,
    and by the transition if not. With `proposal="auto"`, a Laplace approximation also replaces the
    likelihood at the mean. If either would rest on a random draw, as with a simulator or a discrete
    state, no ancestor is favoured. See `GuidedFilter` for the arguments.

    Reference:
        Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        *,
        proposal: str | None = None,
        **options: Unpack[Options],
    ) -> None:
        ParticleFilter.__init__(self, model, num_particles, **options)  # No proposal is needed.
        self.proposal = check_proposal(proposal)

    def recipe(self) -> Recipe:
        offered = [name for name in ("lookahead", "predictive") if defines(self.model, name)][:1]
        if self.proposal == "auto":
            require_autograd()
            lookahead = partial(first_stage, (*offered,)) if offered else look_ahead_automatic
            propose = partial(propose_automatic, self)
            return Recipe(propose, lookahead=lookahead, methods=(*offered,), handles_gaps=True)
        methods = (*proposal_methods(self.model), *offered)
        return Recipe(
            partial(propose_guided, methods),
            lookahead=partial(first_stage, methods),
            methods=methods,
        )


def first_stage(methods: tuple[str, ...], stage: Stage) -> Tensor:
    """Return each ancestor's log first-stage weight, by the best method among `methods`."""
    if "predictive" in methods:
        return stage.log_density(stage.law("predictive"), stage.y)
    if "lookahead" in methods:
        return stage.law("lookahead")
    mean = None if draws_itself(stage, "transition", "likelihood") else _mean_state(stage)
    # The move would make any draw again. One unlucky draw here would all but discard an ancestor.
    return torch.zeros(stage.shape) if mean is None else stage.log_likelihood(mean)


def _mean_state(stage: Stage) -> State | None:
    """Return the transition's mean, or None if a part of the state is discrete or simulated."""
    transition = stage.prior()
    if isinstance(transition, ProgramDistribution):
        return transition.mean_state(stage.shape)
    try:
        return tree_map(_mean, transition, stage.x)
    except NotImplementedError:
        return None


def _mean(part: object, x: Tensor) -> Tensor:
    if not is_distribution(part) or getattr(support_of(part), "is_discrete", False):
        raise NotImplementedError
    mean = part.mean
    return torch.where(mean.isfinite(), mean, x)  # A heavy-tailed distribution may have no mean.
