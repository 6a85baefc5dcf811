"""The ensemble Kalman filter."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from numbers import Real
from typing import Literal, NamedTuple

import torch
from torch import Size, Tensor
from torch.distributions import Distribution

from ..core.config import copy_with
from ..core.recipe import Recipe
from ..core.stage import Stage, observation_names, report_evidence
from ..data.signature import ModelSignature
from ..distributions.ensemble_update import (
    EnsemblePrediction,
    Innovation,
    ObservationMoments,
    Taper,
    as_ensemble,
    as_particles,
)
from ..distributions.families import with_inherited
from ..errors import ModelError
from ..model.base import StateSpaceModel
from ..model.observation_distribution import ObservationDistribution
from ..tensors.arrays import Array, as_tensor
from ..tensors.checks import check_count
from ..tensors.context import widest_float
from ..tensors.pytree import State, as_dict, tree_map
from ..tensors.torch_compat import has_values
from ..tensors.warn import WarningLog, warning_log_of
from . import ensemble_checks as checks
from .base import ParticleFilter
from .taper_labels import TaperLabels, value_names

# The names under which a NaN in the moments, or in the update, is reported.
_MOMENTS = "likelihood, whose mean and variance must be finite for an ensemble,"
_MASK = "the mask of likelihood, which must be the same for all members of an ensemble,"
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
            A coordinate is spared as far as the taper cuts it off from what is observed.
        localization: A taper matrix with values from 0 to 1. It multiplies the sample covariances
            of state and observation, to remove spurious correlations. It has a row for each value
            of the state, in the order of its keys, and a column for each value of an observation.
            If units are the last dimension of every part, it may instead have a row and a column
            for each unit. A frame is matched by its labels.
        compile: As for `ParticleFilter`. The moves are compiled, and the update stays in PyTorch.

    Reference:
        Evensen (1994), Sequential data assimilation with a nonlinear quasi-geostrophic model.
        Whitaker and Hamill (2002), Ensemble data assimilation without perturbed observations.
    """

    _labels = TaperLabels()

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        inflation: float = 1.0,
        localization: Array | None = None,
        *,
        compile: bool | Literal["inductor", "cuda_graphs", "cuda_kernel"] = False,
    ) -> None:
        size = check_count("num_particles", num_particles, least=2)
        super().__init__(model, size, ess_threshold=0.0, compile=compile)
        if not (isinstance(inflation, Real) and 1 <= float(inflation) < math.inf):
            raise ValueError(f"inflation must be a number, at least 1, got {inflation!r}")
        self.inflation: float = float(inflation)
        self.localization: Tensor | None = (
            None if localization is None else _check_localization(localization)
        )
        self._labels = TaperLabels.of(localization)

    def __repr__(self) -> str:
        name = type(self.model).__name__
        return f"{type(self).__name__}({name}, {self.num_particles}, inflation={self.inflation:g})"

    def recipe(self) -> Recipe:
        update = partial(self._update, cache(partial(taper_for, self)))
        return Recipe(
            _move, handles_gaps=True, unbiased=False, update=update, prepare=self._prepare
        )

    def _prepare(self, signature: ModelSignature) -> None:
        checks.check_model(signature)
        checks.check_update_fits(signature, self.num_particles)
        signature.has_marginals = signature.pathwise = True  # Only the moments are used.
        signature.no_smoothing = _NO_SMOOTHING

    def _update(
        self, tapers: "Tapers", stage: Stage, x: State, log_weights: Tensor
    ) -> tuple[State, Tensor]:
        """Do the analysis step: shift the members, and add the step's log-likelihood."""

        def moments_at(x: State) -> ObservationMoments:
            with stage.sparing("likelihood"):
                likelihood = stage.law("likelihood", x)
                return likelihood_moments(likelihood, stage.shape, warning_log_of(self))

        weights = log_weights.softmax(0)
        taper = tapers(Layout.of(x, stage))
        x, factors, moments, y, seen = forecast(
            stage, x, weights, self.inflation, taper, moments_at
        )
        if moments.counted is not None:
            stage.watch(_MASK, torch.where(moments.counted == moments.counted[0], 0, torch.nan), 1)
        prediction = EnsemblePrediction.of(moments, weights, seen)
        stage.watch(_MOMENTS, 0 * (prediction.means.sum(-2) + prediction.noise.sum(-1)), 1)

        members = as_ensemble(x, len(stage.shape))
        innovation = Innovation.of(members, weights, prediction, y, taper)
        updated = members + innovation.shifts(prediction)
        stage.watch(_UPDATE, updated, 2)
        with torch.no_grad():
            lost = checks.evidence_of_lost_track(innovation.whitened[..., 0, :], seen)
            report_evidence(stage, checks.LOST_TRACK, lost)
            report_evidence(stage, checks.FEW_MEMBERS, checks.evidence_of_few_members(weights))
            if factors is not None:
                last = members if stage.is_first else _last_ensemble(stage, x)
                blown_up = checks.evidence_of_blow_up((last, members, updated), factors, prediction)
                report_evidence(stage, checks.BLOWN_UP, blown_up)
        log_density = innovation.log_density(seen).to(log_weights.dtype)
        return as_particles(updated, x), log_weights + log_density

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


class Layout(NamedTuple):
    """The keys and shapes that a taper must match.

    Attributes:
        state: The key and event shape of each part. A state that is one tensor has the key None.
        observation: The event shape of an observation.
        names: The key and shape of each named part of an observation, or of each labelled column.
    """

    state: tuple[tuple[str | None, Size], ...]
    observation: Size
    names: tuple[tuple[str, Size], ...]
    device: torch.device

    @classmethod
    def of(cls, x: State, stage: Stage) -> "Layout":
        """Return the layout of the particles `x` and of the stage's observation."""
        parts = tuple((key, part.shape[len(stage.shape) :]) for key, part in as_dict(x).items())
        return cls(parts, stage.observation_shape, observation_names(stage), stage.y.device)


Tapers = Callable[[Layout], Taper | None]


def taper_for(pf: EnsembleKalmanFilter, layout: Layout) -> Taper | None:
    """Return the filter's taper, matched to a layout by its labels if it has any."""
    labels = pf._labels
    if pf.localization is not None and any(labels):
        state = value_names((key, shape) for key, shape in layout.state if key is not None)
        aligned = labels.align(pf.localization, state, value_names(layout.names))
        pf = copy_with(pf, localization=aligned)
    return pf.taper(tuple(shape for _, shape in layout.state), layout.observation, layout.device)


class EnsembleForecast(NamedTuple):
    """The inflated members, and what an update needs besides.

    Attributes:
        x: The members.
        factors: The inflation of each coordinate, `(*batch, d)`, or None if there is none.
        moments: The moments of the observation, given each member.
        y: The observation, `(*batch, m)`, with 0 where it is missing or masked.
        seen: Where it is neither, or None for everywhere.
    """

    x: State
    factors: Tensor | None
    moments: ObservationMoments
    y: Tensor
    seen: Tensor | None


def forecast(
    stage: Stage,
    x: State,
    weights: Tensor,
    inflation: float,
    taper: Taper | None,
    moments_at: Callable[[State], ObservationMoments],
) -> EnsembleForecast:
    """Inflate the members `x`, and find the moments of their observations."""
    batch = stage.shape[1:]

    def flat(row: Tensor) -> Tensor:
        return row.expand(batch + stage.observation_shape).reshape(*batch, -1)

    seen = None if stage.seen is None else flat(stage.seen)
    inflated, factors = _inflate(x, weights, inflation, taper, seen)
    moments = moments_at(inflated)
    seen = moments.narrow(seen)
    if moments.counted is not None and factors is not None:  # Only now is the mask known.
        inflated, factors = _inflate(x, weights, inflation, taper, seen)
        moments = moments_at(inflated)
    y = flat(stage.y)
    return EnsembleForecast(
        inflated, factors, moments, y if seen is None else y.where(seen, 0), seen
    )


def _inflate(
    x: State, weights: Tensor, inflation: float, taper: Taper | None, seen: Tensor | None
) -> tuple[State, Tensor | None]:
    """Scale the members' distances from their mean, and return them with the factors.

    A coordinate gets the full inflation if its taper adds up to 1 over the observed values. Where
    no update can narrow the ensemble, inflation would make it grow without bound.
    """
    if inflation == 1:
        return x, None
    members = as_ensemble(x, weights.dim())
    if taper is None:
        reach = members.new_ones(1) if seen is None else seen.any(-1, keepdim=True).to(members)
    else:
        reach = taper.cross.sum(-1) if seen is None else seen.to(members) @ taper.cross.mT
    excess = (inflation - 1) * reach.clamp(0, 1)
    mean = weights.movedim(0, -1)[..., None, :].to(members) @ members
    return as_particles(members + excess[..., None, :] * (members - mean), x), 1 + excess


def _last_ensemble(stage: Stage, x: State) -> Tensor:
    """Return the members of the last step, with their parts in the order of those of `x`."""
    return as_ensemble(tree_map(lambda _, last: last, x, stage.x), len(stage.shape))


def likelihood_moments(
    likelihood: Distribution, shape: Size, warned: WarningLog
) -> ObservationMoments:
    """Return the mean and covariance of a likelihood, or of a Pyro program's observed sites."""
    terms: list[tuple[Distribution, Tensor | None]] = [(likelihood, None)]
    if isinstance(likelihood, ObservationDistribution):
        terms = _observed_sites(likelihood)
    for subclass in filter(None, (with_inherited("mean", part) for part, _ in terms)):
        reason = (
            f"{type(subclass).__name__} has a log_prob of its own, which is never called. The "
            "result is that of the class which it inherits its mean from"
        )
        warned.warn_once("inherited moments", checks.explain_no_moments(reason))
    try:
        parts = [ObservationMoments.of(part, seen, shape) for part, seen in terms]
    except NotImplementedError as error:
        reason = f"{error}. A Normal with those moments would serve"
        raise ModelError(checks.explain_no_moments(reason)) from error
    return reduce(ObservationMoments.concatenated, parts)


def _observed_sites(
    likelihood: ObservationDistribution,
) -> list[tuple[Distribution, Tensor | None]]:
    """Return the distribution and the mask of each site. No site reads the value of another."""
    terms = likelihood.terms(
        torch.ones(likelihood.evaluator.model.signature.observation_shape), None
    )
    if len(terms) > len(likelihood.spec.keys) or any(term.scale is not None for term in terms):
        raise ModelError(checks.explain_no_moments("it has an obs=, a factor or a scale"))
    if likelihood.has_late_read:
        raise ModelError(checks.explain_no_moments(checks.DEPENDENT_PARTS))
    return [(term.distribution, term.seen) for term in terms]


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
