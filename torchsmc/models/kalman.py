"""The Kalman filter and smoother."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..data.series import Data, Series
from ..data.step import Step, as_moving, resting_units
from ..distributions.densities import log_density
from ..distributions.gaussians import Gaussian, LinearGaussianMap
from ..distributions.safe_grad import nan_safe_gradients
from ..model.adapter import BoundModel
from ..model.analysis import analyse_model
from ..model.initial_call import call_initial
from ..results.frames import as_frame
from ..tensors.arrays import Array, Inputs
from ..tensors.context import model_context, widest_float
from ..tensors.linalg import cholesky, matvec
from ..tensors.particles import nan_where_weights_vanish
from .gaussian import as_linear, warn_of_overrides

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass(frozen=True, eq=False)
class KalmanResult:
    """Exact moments of the state, in the shapes of a `FilterResult`.

    Attributes:
        mean: `(T, *batch, *event)`.
        variance: `(T, *batch, *event)`.
        covariance: `(T, *batch, *event, *event)`.
        log_likelihood_increments: `(T, *batch)`.
        log_likelihood: `batch`.
        index: The row labels of `y` if it has any, else the step numbers.
    """

    mean: Tensor
    variance: Tensor
    covariance: Tensor
    log_likelihood_increments: Tensor
    log_likelihood: Tensor
    index: Any = None

    def to_frame(self) -> "DataFrame":
        """Return a pandas frame with a row for each step, like `FilterResult.to_frame`."""
        estimates = {"mean": self.mean, "variance": self.variance}
        estimates["log_likelihood_increment"] = self.log_likelihood_increments
        return as_frame(estimates, self.index, self.log_likelihood.dim())


def kalman(model: Any, y: Array, inputs: Inputs, smooth: bool) -> KalmanResult:
    """Run the Kalman filter on a `LinearGaussian` model, and the smoother too if `smooth`."""
    warn_of_overrides(model, ("transition", "likelihood"), "the Kalman filter")
    data = Data.read(y, inputs)
    signature = analyse_model(model, data).issue_warnings()
    series, scalar = Series(data, signature), model.scalar
    beliefs: list[Gaussian] = []
    transition_maps, increments = [], []
    with model_context(signature.dtype, signature.device):
        belief = Gaussian.of(call_initial(model, series.step(0)))
        for row in range(len(series)):
            (value, seen, _), step = series[row]
            step = BoundModel(model, signature).wrap_step(step)
            if scalar:
                value, seen = value[..., None], None if seen is None else seen[..., None]
            if row:
                dynamics = model.dynamics(as_moving(step))
                transition_maps.append(as_linear(dynamics, belief.mean, scalar))
                belief = _unless_resting(step, transition_maps[-1].predict(belief), belief)
            with nan_safe_gradients(seen is not None and step.inputs is not None):
                observation_map = as_linear(
                    model.observation(step), belief.mean, scalar
                ).restricted_to(seen)
            increments.append(
                log_density(observation_map.predict(belief).distribution(), value, seen)
            )
            beliefs.append(belief := observation_map.condition(belief, value, seen))
        for row in reversed(range(len(transition_maps) if smooth else 0)):
            smoothed = _smoothing_step(beliefs[row], transition_maps[row], beliefs[row + 1])
            beliefs[row] = _unless_resting(series.step(row + 1), smoothed, beliefs[row + 1])
    observed = [series.data.rows_of(index)[-1] for index in range(data.length)]
    beliefs, increments = [beliefs[x] for x in observed], [increments[x] for x in observed]

    size, batch = belief.mean.shape[-1], signature.batch
    mean = torch.stack([belief.mean.expand(*batch, size) for belief in beliefs])
    covariance = torch.stack([belief.covariance.expand(*batch, size, size) for belief in beliefs])
    if (ended := series.ended()) is not None:
        mean, covariance = (nan_where_weights_vanish(x, ~ended) for x in (mean, covariance))
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    if scalar:
        mean, variance, covariance = mean[..., 0], variance[..., 0], covariance[..., 0, 0]
    terms = torch.stack([term.expand(batch) for term in increments]).to(
        widest_float(signature.device)
    )
    return KalmanResult(mean, variance, covariance, terms, terms.sum(0), data.labels)


def _unless_resting(step: Step, moved: Gaussian, kept: Gaussian) -> Gaussian:
    """Return `moved`, but `kept` for the units whose state the step leaves as it is."""
    if (resting := resting_units(step)) is None:
        return moved
    return Gaussian(
        torch.where(resting[..., None], kept.mean, moved.mean),
        torch.where(resting[..., None, None], kept.covariance, moved.covariance),
    )


def _smoothing_step(
    filtered: Gaussian, transition_map: LinearGaussianMap, following: Gaussian
) -> Gaussian:
    """Return the smoothed distribution at a step, by the Rauch-Tung-Striebel recursion.

    `following` is the smoothed distribution at the next step.
    """
    predicted = transition_map.predict(filtered)
    cross = transition_map.matrix @ filtered.covariance
    gain = torch.cholesky_solve(cross, cholesky(predicted.covariance)).mT
    return Gaussian(
        filtered.mean + matvec(gain, following.mean - predicted.mean),
        filtered.covariance + gain @ (following.covariance - predicted.covariance) @ gain.mT,
    )
