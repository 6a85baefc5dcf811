"""`proposal="auto"`: a Gaussian approximation of p(x_t | x_{t-1}, y_t), found for each particle.

It is made in coordinates z in which the transition is about a standard normal (Doucet, Godsill and
Andrieu, 2000). Unless it is exact, a few particles are drawn from the transition
instead (Hesterberg, 1995), and half if the peak is in doubt. No weight then exceeds the likelihood
over their share.
"""

from weakref import WeakSet

import torch
from torch import Tensor

from ..core.stage import Stage
from ..distributions.curvature import QuadraticExpansion, expand_log_likelihood, sum_log_densities
from ..distributions.density_terms import DensityTerm
from ..distributions.families import unwrap_independent
from ..distributions.reparam import small_matvec
from ..model.observation_distribution import ObservationDistribution
from ..tensors.checks import warn
from ..tensors.linalg import HALF_LOG_TWO_PI, cholesky, eye_like
from ..tensors.pytree import State, tree_where
from .base import ParticleFilter
from .laplace_coordinates import Coordinates
from .laplace_simulators import MOST_AIMED, find_coordinates

_BLIND_SHARE, _SHARE_IN_DOUBT, _LONGEST_STEP = 0.05, 0.5, 4.0
_NOTHING_TO_AIM = (
    "proposal='auto' has nothing to aim, so the particles move blind, as in BootstrapFilter. It "
    "needs a transition that returns a continuous distribution, or that makes normal draws (it "
    f"aims up to {MOST_AIMED} numbers a step) which autograd can follow to the likelihood."
)
_TOLD: WeakSet[ParticleFilter] = WeakSet()


def require_autograd() -> None:
    """Refuse the one mode in which no derivative can be taken."""
    if torch.is_inference_mode_enabled():
        raise RuntimeError(
            "proposal='auto' differentiates the model, which inference_mode forbids; use "
            "torch.no_grad() instead"
        )


def propose_automatic(pf: ParticleFilter, stage: Stage) -> tuple[State, Tensor]:
    """Move by the approximation, and weight by the true densities."""
    space = find_coordinates(stage)
    if not space.charts:
        if not stage.is_first and pf not in _TOLD:
            _TOLD.add(pf)
            warn(_NOTHING_TO_AIM)
        new, weight = space.blind()
        return new, _plus(stage.log_likelihood(new), weight)
    guess = _Guess(stage, space)
    with torch.no_grad():
        noise = torch.randn_like(guess.mode).masked_fill(space.is_fixed(), 0.0)
        share = guess.blind_share()
        z = guess.mode + _solved(guess.factor.mT, noise, upper=True)
        is_blind = None if share is None else torch.rand(stage.shape) < share
    new, z, log_volume, log_f, weight = space.move(z, is_blind)
    if is_blind is not None:
        noise = tree_where(is_blind, (guess.factor * (z - guess.mode)[..., None]).sum(-2), noise)
    log_q = guess.log_height() - (0.5 * noise * noise + HALF_LOG_TWO_PI).sum(-1) - log_volume
    if share is not None:
        # A blind draw may lie on an edge, where its z and so its other density are not finite.
        log_q = log_q.nan_to_num(-torch.inf, -torch.inf, -torch.inf) + (-share).log1p()
        log_q = torch.logaddexp(log_q, log_f.detach() + share.log())
    return new, _plus(stage.log_likelihood(new) + (log_f - log_q), weight)


def look_ahead_automatic(stage: Stage) -> Tensor:
    """Laplace's approximation of log p(y_t | x_{t-1})."""
    space = find_coordinates(stage)
    if not space.charts:
        return stage.log_likelihood(space.blind()[0])
    guess = _Guess(stage, space)
    # The last step may overshoot, and a guess that is too low does the harm. Trust its rise.
    fit = sum_log_densities(guess.terms(guess.last), guess.last)
    evidence = fit + guess.prior(guess.last)[0] + guess.rise - guess.log_height()
    return evidence.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


class _Guess:
    """The normal law of z with this `mode`, whose precision has this Cholesky `factor`.

    The mode is a step, of a predicted `rise`, from the `last` point that was looked at.
    """

    def __init__(self, stage: Stage, space: Coordinates) -> None:
        self.stage = stage
        self.space = space
        self.charts = space.charts
        self._climb(torch.zeros(*stage.shape, sum(x.size for x in self.charts.values())))

    def terms(self, z: Tensor) -> list[DensityTerm]:
        """All that weighs the state at z."""
        x, factors = self.space.at(z)
        distribution, y, seen = self.stage.law("likelihood", x), self.stage.y, self.stage.seen
        terms = (
            distribution.terms(y, seen)
            if isinstance(distribution, ObservationDistribution)
            else [DensityTerm(distribution, y, seen)]
        )
        self._has_modes = any(
            hasattr(unwrap_independent(x.distribution), "component_distribution") for x in terms
        )
        return terms + factors

    def prior(self, z: Tensor) -> tuple[Tensor, Tensor]:
        pieces = self.space.split(z).items()
        logs, precisions = zip(*(self.charts[key].prior(x) for key, x in pieces), strict=True)
        return sum(logs[1:], logs[0]), torch.cat(precisions, -1)

    def log_height(self) -> Tensor:
        return self.factor.diagonal(0, -2, -1).log().sum(-1)

    def blind_share(self) -> Tensor | None:
        """None if the approximation is exact. Where nothing is seen, every particle moves blind."""
        seen = self.stage.seen
        if self._is_exact and self.space.is_exact():
            return None
        least = _SHARE_IN_DOUBT if self._has_modes else _BLIND_SHARE
        share = torch.where(self._is_settled, least, _SHARE_IN_DOUBT)
        for chart in self.charts.values():
            share = (
                share
                if chart.is_degenerate is None
                else share.masked_fill(chart.is_degenerate, 1.0)
            )
        return share if seen is None else share.where(self.stage.is_weighed(), 1.0)

    def _climb(self, z: Tensor) -> None:
        """Newton's steps from the transition's centre. One that loses height is taken back."""
        best = self._look(z)
        rate = torch.ones_like(best["height"])
        jumps = any(chart.is_heavy_tailed for chart in self.charts.values())
        for _ in range(max(self._steps, 4 * jumps) - 1):
            tried = self._look(best["z"] + rate[..., None] * best["step"])
            higher = tried["height"] >= best["height"]
            best, rate = tree_where(higher, tried, best), torch.where(higher, 1.0, rate / 4)
        self.last, self.factor, step = best["z"], best["factor"], rate[..., None] * best["step"]
        self.mode, self.rise = (
            self.last + step,
            0.5 * small_matvec(self.factor.mT, step).square().sum(-1),
        )
        self._is_settled = (self.rise < 8 * rate**3) | (self._is_exact and not jumps)

    def _look(self, z: Tensor) -> dict[str, Tensor]:
        near = self._expansion(z)
        self._is_exact, self._steps, eye = near.is_exact, near.steps, eye_like(near.curvature)
        log_prior, precision = self.prior(z)
        factor = cholesky(near.curvature + eye * precision[..., None])
        step = _solved(factor.mT, _solved(factor, near.gradient - precision * z), upper=True)
        if not near.is_exact:
            limit = _LONGEST_STEP + z.norm(dim=-1, keepdim=True)
            step = step * (limit / step.norm(dim=-1, keepdim=True)).clamp(max=1)
        sound = (step.sum(-1) + factor.diagonal(0, -2, -1).sum(-1)).abs() < torch.inf
        return {
            "z": z,
            "height": (near.value + log_prior).nan_to_num(-torch.inf, None, -torch.inf),
            "step": step.where(sound[..., None], 0.0),
            "factor": factor.where(sound[..., None, None], eye),
        }

    def _expansion(self, z: Tensor) -> QuadraticExpansion:
        padded = self.stage.seen is not None and self.stage.step.inputs is not None
        return expand_log_likelihood(self.terms, z, padded)


def _plus(log_ratios: Tensor, weight: Tensor | None) -> Tensor:
    return log_ratios if weight is None else log_ratios + weight


def _solved(factor: Tensor, vector: Tensor, upper: bool = False) -> Tensor:
    if factor.shape[-1] == 1:
        return vector / factor[..., 0]
    return torch.linalg.solve_triangular(factor, vector[..., None], upper=upper)[..., 0]
