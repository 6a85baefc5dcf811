"""`proposal="auto"`: a Laplace approximation of p(x_t | x_{t-1}, y_t) for each particle.

The approximation is made in coordinates z in which the transition is roughly standard normal
(Doucet, Godsill and Andrieu, 2000). Unless it is exact, the proposal is a defensive mixture
(Hesterberg, 1995): a small share of the particles is drawn from the transition instead, and half of
them if the mode is uncertain. No weight then exceeds the likelihood divided by that share.
"""

import torch
from torch import Tensor

from ..core.stage import Stage, draws_itself, has_nothing_to_guide, propose_bootstrap
from ..distributions.curvature import QuadraticExpansion, expand_log_likelihood, sum_log_densities
from ..distributions.density_terms import DensityTerm
from ..distributions.families import is_distribution, unwrap
from ..distributions.reparam import small_matvec
from ..model.components import no_density_error
from ..model.observation_distribution import ObservationDistribution
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, eye_like
from ..tensors.particles import tree_where
from ..tensors.pytree import State
from ..tensors.warn import warning_log_of
from .base import ParticleFilter
from .laplace_coordinates import Coordinates
from .laplace_simulators import MAX_GUIDED_DRAWS, find_coordinates

_PRIOR_SHARE = 0.05
_PRIOR_SHARE_IF_UNSURE = 0.5
_MAX_NEWTON_STEP = 4.0  # In units of z, and in addition to the current distance from 0.
_NOTHING_TO_GUIDE = (
    "proposal='auto' has nothing to guide, so the particles move by the transition, as in "
    "BootstrapFilter. It needs a transition that returns a continuous distribution, or that makes "
    f"normal draws (it guides up to {MAX_GUIDED_DRAWS} values a step) which autograd can follow to "
    "the likelihood."
)


def require_autograd() -> None:
    """Raise under `torch.inference_mode`, in which the model cannot be differentiated."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "proposal='auto' differentiates the model, which inference_mode forbids; use "
            "torch.no_grad() instead"
        )


def propose_automatic(pf: ParticleFilter, stage: Stage) -> tuple[State, Tensor]:
    """Draw from the Laplace approximation or the defensive mixture, and weight by f g / q."""
    if has_nothing_to_guide(stage):
        return propose_bootstrap(stage)
    coordinates = find_coordinates(stage)
    if not coordinates.standardisations:
        if not stage.is_first:
            warning_log_of(pf).warn_once("nothing to guide", _NOTHING_TO_GUIDE)
        new, weight = coordinates.draw_from_prior()
        return new, _plus(stage.log_likelihood(new), weight)
    laplace = _LaplaceApproximation(stage, coordinates)
    with torch.no_grad():
        noise = torch.randn_like(laplace.mode).masked_fill(coordinates.is_fixed(), 0.0)
        share = laplace.prior_share()
        z = laplace.mode + _solve_triangular(laplace.factor.mT, noise, upper=True)
        from_prior = None if share is None else torch.rand(stage.shape) < share
    new, z, log_volume, log_f, weight = coordinates.move(z, from_prior)
    if from_prior is not None:
        noise = tree_where(
            from_prior, (laplace.factor * (z - laplace.mode)[..., None]).sum(-2), noise
        )
    log_q = laplace.log_det_factor() - (0.5 * noise * noise + HALF_LOG_TWO_PI).sum(-1) - log_volume
    if share is not None:
        # A prior draw may lie on the support's boundary, where z and its density are not finite.
        log_q = log_q.nan_to_num(-torch.inf, -torch.inf, -torch.inf) + (-share).log1p()
        log_q = torch.logaddexp(log_q, log_f.detach() + share.log())
    return new, _plus(stage.log_likelihood(new) + (log_f - log_q), weight)


def look_ahead_automatic(stage: Stage) -> Tensor:
    """Return the Laplace approximation of log p(y_t | x_{t-1}), or 0 if it would rest on a draw.

    The move would make that draw again. A pilot that missed a rare jump would then discard the
    ancestors whose moves make the jump. Likewise, a likelihood would draw its own noise again.
    """
    if draws_itself(stage, "likelihood"):
        return torch.zeros(stage.shape)
    coordinates = find_coordinates(stage)
    if coordinates.has_unguided_draws:
        return torch.zeros(stage.shape)
    if not coordinates.standardisations:
        return stage.log_likelihood(coordinates.draw_from_prior()[0])
    laplace = _LaplaceApproximation(stage, coordinates)
    # The last Newton step may overshoot, and a first-stage weight that is too low does most harm.
    # So evaluate the density before that step, and add the gain that the step predicts.
    fit = sum_log_densities(laplace.terms(laplace.last), laplace.last)
    evidence = (
        fit + laplace.prior(laplace.last)[0] + laplace.predicted_gain - laplace.log_det_factor()
    )
    return evidence.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


class _LaplaceApproximation:
    """A normal approximation of each particle's posterior of z.

    Attributes:
        mode: The approximation's mean, one Newton step from `last`.
        factor: The Cholesky factor of its precision.
        last: The best point at which the model was evaluated.
        predicted_gain: The increase in log density from `last` to `mode`, if that were quadratic.
    """

    def __init__(self, stage: Stage, coordinates: Coordinates) -> None:
        self.stage = stage
        self.coordinates = coordinates
        self.standardisations = coordinates.standardisations
        self._find_mode(
            torch.zeros(*stage.shape, sum(x.size for x in self.standardisations.values()))
        )

    def terms(self, z: Tensor) -> list[DensityTerm]:
        """Return the likelihood's terms, and any Pyro factors, for the state at z."""
        x, factors = self.coordinates.at(z)
        likelihood = self.stage.law("likelihood", x)
        if not is_distribution(likelihood):
            raise no_density_error("likelihood", "proposal='auto'")
        if isinstance(likelihood, ObservationDistribution):
            terms = likelihood.terms(self.stage.y, self.stage.seen)
        else:
            terms = [DensityTerm(likelihood, self.stage.y, self.stage.seen)]
        self._is_mixture = any(
            hasattr(unwrap(x.distribution).base, "component_distribution") for x in terms
        )
        return terms + factors

    def prior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the prior's log density at z, and its diagonal precision there."""
        pieces = self.coordinates.split(z).items()
        logs, precisions = zip(
            *(self.standardisations[key].prior(x) for key, x in pieces), strict=True
        )
        return sum(logs[1:], logs[0]), torch.cat(precisions, -1)

    def log_det_factor(self) -> Tensor:
        """Return log det(factor), which is half the log determinant of the precision."""
        return self.factor.diagonal(0, -2, -1).log().sum(-1)

    def prior_share(self) -> Tensor | None:
        """Return the probability of drawing from the prior, or None if the approximation is exact.

        The probability is 1 where nothing is observed.
        """
        if self._is_exact and self.coordinates.is_exact():
            return None
        least = _PRIOR_SHARE_IF_UNSURE if self._is_mixture else _PRIOR_SHARE
        share = torch.where(self._has_converged, least, _PRIOR_SHARE_IF_UNSURE)
        for standardisation in self.standardisations.values():
            if standardisation.is_degenerate is not None:
                share = share.masked_fill(standardisation.is_degenerate, 1.0)
        return share if self.stage.seen is None else share.where(self.stage.is_weighed(), 1.0)

    def _find_mode(self, z: Tensor) -> None:
        """Run Newton's method from z. A step that lowers the density is undone and shortened."""
        best = self._newton_step(z)
        rate = torch.ones_like(best["log_density"])
        is_heavy_tailed = any(part.is_heavy_tailed for part in self.standardisations.values())
        for _ in range(max(self._steps, 4 * is_heavy_tailed) - 1):
            tried = self._newton_step(best["z"] + rate[..., None] * best["step"])
            improved = tried["log_density"] >= best["log_density"]
            best = tree_where(improved, tried, best)
            rate = torch.where(improved, 1.0, rate / 4)
        self.last = best["z"]
        self.factor = best["factor"]
        step = rate[..., None] * best["step"]
        self.mode = self.last + step
        self.predicted_gain = 0.5 * small_matvec(self.factor.mT, step).square().sum(-1)
        is_quadratic = self._is_exact and not is_heavy_tailed
        self._has_converged = (self.predicted_gain < 8 * rate**3) | is_quadratic

    def _newton_step(self, z: Tensor) -> dict[str, Tensor]:
        """Return z, the log posterior there, the Newton step, and the precision's factor."""
        expansion = self._expansion(z)
        self._is_exact = expansion.is_exact
        self._steps = expansion.steps
        eye = eye_like(expansion.curvature)
        log_prior, precision = self.prior(z)
        factor = cholesky(expansion.curvature + eye * precision[..., None])
        gradient = expansion.gradient - precision * z
        step = _solve_triangular(factor.mT, _solve_triangular(factor, gradient), upper=True)
        if not expansion.is_exact:
            limit = _MAX_NEWTON_STEP + z.norm(dim=-1, keepdim=True)
            step = step * (limit / step.norm(dim=-1, keepdim=True)).clamp(max=1)
        is_finite = (step.sum(-1) + factor.diagonal(0, -2, -1).sum(-1)).abs() < torch.inf
        return {
            "z": z,
            "log_density": (expansion.value + log_prior).nan_to_num(-torch.inf, None, -torch.inf),
            "step": step.where(is_finite[..., None], 0.0),
            "factor": factor.where(is_finite[..., None, None], eye),
        }

    def _expansion(self, z: Tensor) -> QuadraticExpansion:
        padded = self.stage.seen is not None and self.stage.step.inputs is not None
        return expand_log_likelihood(self.terms, z, padded)


def _plus(log_ratios: Tensor, weight: Tensor | None) -> Tensor:
    return log_ratios if weight is None else log_ratios + weight


def _solve_triangular(factor: Tensor, vector: Tensor, upper: bool = False) -> Tensor:
    if factor.shape[-1] == 1:
        return vector / factor[..., 0]
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=upper)[..., 0]
