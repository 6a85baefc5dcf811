"""The ensemble Kalman filter."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from numbers import Real
from typing import Literal

import torch
from torch import Tensor
from torch.distributions import Distribution, IndependentTransform
from torch.distributions.transforms import identity_transform

from ..core.recipe import Recipe
from ..core.stage import Stage
from ..data.signature import ModelSignature
from ..distributions.ensemble_update import (
    EnsemblePrediction,
    Innovation,
    ObservationMoments,
    Taper,
    as_ensemble,
    as_particles,
)
from ..errors import ModelError
from ..model.base import StateSpaceModel
from ..model.observation_distribution import ObservationDistribution
from ..tensors.arrays import Array, as_tensor
from ..tensors.checks import check_count
from ..tensors.context import widest_float
from ..tensors.pytree import State, StateT, as_dict, leaves, tree_map
from ..tensors.shapes import pad_right
from ..tensors.torch_compat import has_values
from .base import ParticleFilter

# The names under which a NaN in the moments, or in the update, is reported.
_MOMENTS = "likelihood, whose mean and variance must be finite for an ensemble,"
_UPDATE = "the ensemble's update, for which the variance of likelihood must be positive,"
_NO_SMOOTHING = (
    "EnsembleKalmanFilter shifts its members after they move, so they have no ancestral "
    "lineages, and cannot be smoothed"
)


class EnsembleKalmanFilter(ParticleFilter):
    """Moves an ensemble by the transition, and shifts it towards y by the linear Kalman update.

    Nothing is weighted or resampled, so the ensemble does not collapse in many dimensions. The
    transition may be any simulator. Only the mean and the covariance of the likelihood are used.
    The filter is exact only for a linear Gaussian model and a large ensemble, so **the likelihood
    estimate is biased**, and samplers that need an unbiased one reject it. The state must be real
    and unbounded.

    Args:
        model: The model.
        num_particles: The number of ensemble members, at least 2.
        inflation: Multiplies each member's distance from the mean before an observation is
            assimilated. A small ensemble underestimates its own error, and needs 1.02 to 1.1.
        localization: A taper matrix with values from 0 to 1. It multiplies the sample covariances
            of state and observation, to remove spurious correlations. It has a row for each value
            of the state, in the order of its keys, and a column for each value of an observation.
            If units are the last dimension of every part, it may instead have a row and a column
            for each unit.
        compile: As for `ParticleFilter`. The moves are compiled, and the update stays in PyTorch.

    Reference:
        Evensen (1994), Sequential data assimilation with a nonlinear quasi-geostrophic model.
        Whitaker and Hamill (2002), Ensemble data assimilation without perturbed observations.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        inflation: float = 1.0,
        localization: Array | None = None,
        *,
        compile: bool | Literal["cuda_graphs"] = False,
    ) -> None:
        size = check_count("num_particles", num_particles, least=2)
        super().__init__(model, size, ess_threshold=0.0, compile=compile)
        if not (isinstance(inflation, Real) and 1 <= float(inflation) < math.inf):
            raise ValueError(f"inflation must be a number, at least 1, got {inflation!r}")
        self.inflation: float = float(inflation)
        self.localization: Tensor | None = (
            None if localization is None else _check_localization(localization)
        )

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"{type(self).__name__}({name}, {self.num_particles}, inflation={self.inflation:g})"

    def recipe(self) -> Recipe:
        update = partial(self._update, cache(self.taper))
        return Recipe(_move, handles_gaps=True, unbiased=False, update=update, prepare=_prepare)

    def _update(
        self, taper: Callable[..., Taper | None], stage: Stage, x: State, log_weights: Tensor
    ) -> tuple[State, Tensor]:
        """Do the analysis step: shift the members, and add the step's log-likelihood."""
        weights = log_weights.softmax(0)
        y, seen = flat_observation(stage)
        x = inflate_ensemble(x, weights, self.inflation, seen)
        with stage.sparing("likelihood"):
            moments = likelihood_moments(stage.law("likelihood", x), stage.shape)
        prediction = EnsemblePrediction.of(moments, weights, seen)
        stage.watch(_MOMENTS, 0 * (prediction.means.sum(-2) + prediction.noise.sum(-1)), 1)

        members = as_ensemble(x, len(stage.shape))
        local = taper(event_shapes(x, stage), stage.observation_shape, y.device)
        innovation = Innovation.of(members, weights, prediction, y, local)
        members = members + innovation.shifts(prediction)
        stage.watch(_UPDATE, members, 2)
        log_density = innovation.log_density(seen).to(log_weights.dtype)
        return as_particles(members, x), log_weights + log_density

    def taper(
        self, events: tuple[torch.Size, ...], observation: torch.Size, device: torch.device
    ) -> Taper | None:
        """Return `localization` expanded for a state whose parts have these event shapes."""
        if (given := self.localization) is None:
            return None
        full = (sum(event.numel() for event in events), observation.numel())
        rows, columns = given.shape
        rows_fit = rows == full[0] or all(event[-1:] == (rows,) for event in events)
        if not (rows_fit and (columns == full[1] or observation[-1:] == (columns,))):
            raise ValueError(
                f"localization must be state by observation, {full}, or have a row and a column "
                f"for each unit; got {tuple(given.shape)}"
            )
        cross = given.to(device, widest_float(device))
        return Taper.of(cross.repeat(full[0] // rows, full[1] // columns))


def flat_observation(stage: Stage) -> tuple[Tensor, Tensor | None]:
    """Return `stage.y`, with 0 where it is missing, and `stage.seen`, both as `(*batch, m)`."""
    batch = stage.shape[1:]

    def flat(row: Tensor) -> Tensor:
        return row.expand(batch + stage.observation_shape).reshape(*batch, -1)

    if stage.seen is None:
        return flat(stage.y), None
    return flat(stage.y.where(stage.seen, 0)), flat(stage.seen)


def event_shapes(x: State, stage: Stage) -> tuple[torch.Size, ...]:
    """Return the event shape of each part of the state `x`."""
    return tuple(part.shape[len(stage.shape) :] for part in leaves(x))


def inflate_ensemble(x: StateT, weights: Tensor, factor: float, seen: Tensor | None) -> StateT:
    """Scale the members' distances from their mean, in each batch element with an observation."""
    if factor == 1:
        return x

    def spread(part: Tensor) -> Tensor:
        mean = (part * pad_right(weights, part.dim())).sum(0).to(part.dtype)
        inflated = torch.lerp(mean, part, factor)
        return (
            inflated if seen is None else inflated.where(pad_right(seen.any(-1), mean.dim()), part)
        )

    return tree_map(spread, x)


def likelihood_moments(likelihood: Distribution, shape: torch.Size) -> ObservationMoments:
    """Return the mean and covariance of a likelihood, or of a Pyro program's observed sites."""
    parts = (
        likelihood.marginals() if isinstance(likelihood, ObservationDistribution) else [likelihood]
    )
    if not parts:
        raise ModelError(
            "EnsembleKalmanFilter needs the mean and covariance of likelihood, so its sites must "
            "be independent, with no obs=, factor, mask or scale. Use a particle filter."
        )
    return reduce(
        ObservationMoments.concatenated, (ObservationMoments.of(part, shape) for part in parts)
    )


def _move(stage: Stage) -> tuple[State, Tensor]:
    return stage.draw(stage.prior()), torch.zeros(())


def _check_localization(localization: Array) -> Tensor:
    taper = as_tensor(localization, "localization").detach()
    if taper.dim() != 2 or not taper.numel():
        shape = tuple(taper.shape)
        raise ValueError(f"localization must be a matrix, state by observation, got shape {shape}")
    if has_values(taper) and not ((taper > -1e-4) & (taper < 1 + 1e-4)).all():
        raise ValueError("localization must be a taper, with values from 0 to 1")
    return taper


def _prepare(signature: ModelSignature) -> None:
    if (problem := _broken_assumption(signature)) is not None:
        raise ModelError(f"EnsembleKalmanFilter {problem}. Change that, or use a particle filter.")
    signature.has_marginals = signature.pathwise = True  # Only the likelihood's moments are used.
    signature.no_smoothing = _NO_SMOOTHING


def _broken_assumption(signature: ModelSignature) -> str | None:
    """Return a description of the filter's assumption that the model breaks, or None."""
    if "likelihood" in signature.simulators:
        return "needs the mean and covariance of likelihood, which returns a simulated value"
    if signature.labelled or signature.observation_periods is not None:
        return "takes the mean of an observation, so it cannot be a label or an angle"
    for key, part in as_dict(signature.state).items():
        bijection = signature.maps.get(key, identity_transform)
        while isinstance(bijection, IndependentTransform):
            bijection = bijection.base_transform
        shifts = f"shifts {'the state' if key is None else repr(key)} along straight lines, so it"
        if as_dict(signature.periods).get(key) is not None:
            return f"{shifts} cannot be periodic"
        if not part.dtype.is_floating_point:
            return f"{shifts} must be continuous, not of {part.dtype}"
        if bijection != identity_transform:
            return (
                f"{shifts} must be continuous and unbounded, as a logarithm is, but its "
                "distribution is not"
            )
    return None
