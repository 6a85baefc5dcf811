"""The auxiliary filter."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._core.bound import BoundModel, Law, is_distribution
from .._core.supports import support_of
from .._core.tree import State, tree_map
from .._core.weights import NEG_INF, log_sum
from ..model import defines
from .guided import GuidedFilter, proposals_of
from .move import Scene


class AuxiliaryFilter(GuidedFilter):
    """Favours the ancestors likely to explain the next observation, and corrects for it after.

    The first-stage weight is the model's `lookahead`, else the density of its `predictive`, else
    the likelihood at the transition's mean (at one draw, for a discrete or simulated state).
    Particles move by `proposal` if the model has one, and by the transition if not. See
    `ParticleFilter` for the arguments.

    Reference:
        Pitt and Shephard (1999), Filtering via simulation: auxiliary particle filters.
    """

    _looks_ahead = True

    def _extra_methods(self) -> tuple[str, ...]:
        offered = [name for name in ("lookahead", "predictive") if defines(self.model, name)]
        return (*proposals_of(self.model), *offered[:1])

    def _lookahead(self, model: BoundModel, scene: Scene, log_weights: Tensor) -> Tensor:
        x, y, step, *_ = scene
        if "predictive" in self._methods:
            return model.law("predictive", x, step).log_density(y.value)
        if "lookahead" in self._methods:
            guess = model.law("lookahead", x, y.value, step).parts.to(log_weights.dtype)
            model.watch("lookahead", guess)
        else:
            typical = _typical(model.prior(x, step), x, log_weights.shape)
            guess = model.log_likelihood(typical, y, step)
        # A guess of zero would shut out an ancestor that may yet explain y, and bias the filter.
        average = log_sum(log_weights + guess)
        return torch.where(guess == NEG_INF, average.where(average != NEG_INF, 0.0), guess).detach()


def _typical(transition: Law, x: State, shape: torch.Size) -> State:
    """The transition's mean where that is a possible state, and otherwise a draw."""
    with suppress(NotImplementedError):
        return tree_map(_mean, transition.parts, x)
    return transition.draw(shape)


def _mean(part: Any, x: Tensor) -> Tensor:
    if not is_distribution(part) or getattr(support_of(part), "is_discrete", False):
        raise NotImplementedError
    mean = part.mean
    return torch.where(mean.isfinite(), mean, x)  # Heavy tails may have none.
