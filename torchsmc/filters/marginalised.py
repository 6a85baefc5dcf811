"""The Rao-Blackwellised filter."""

import torch
from torch import Tensor

from .._core.bound import BoundModel, Law
from .._core.draws import draw
from .._core.gaussians import Gaussian
from .._core.layout import Layout, Part
from .._core.series import Observation, Step
from .._core.tree import State
from .base import ParticleFilter


class RaoBlackwellizedFilter(ParticleFilter):
    """Particles for the outer part of a state, each with a Kalman filter for the linear part.

    It takes a `torchsmc.models.ConditionallyLinearGaussian`; see `ParticleFilter` for the other
    arguments. A particle is a dict of `"outer"`, its Kalman filter's `"linear_mean"` and
    `"linear_covariance"`, and `"linear"`, one draw from that Gaussian.

    The best estimate of the linear part is `result.mean["linear_mean"]`. Its variance is
    `result.variance["linear_mean"]` plus the diagonal of `result.mean["linear_covariance"]`.
    Quantiles and expectations are those of `"linear"`.

    Reference:
        Chen and Liu (2000), Mixture Kalman filters.
    """

    _handles_gaps = True

    def _extra_methods(self) -> tuple[str, ...]:
        if not hasattr(self.model, "_linear_maps"):
            raise TypeError(
                "RaoBlackwellizedFilter needs a torchsmc.models.ConditionallyLinearGaussian, "
                f"got {type(self.model).__name__}"
            )
        return ()

    def _visible(self, particles: State) -> State:
        return {key: particles[key] for key in ("outer", "linear")}

    def _accept(self, layout: Layout) -> None:
        size = layout.state["linear"].shape
        layout.state["linear_mean"] = Part(size, layout.dtype)
        layout.state["linear_covariance"] = Part(size + size, layout.dtype)
        layout.gradient_lost, layout.no_smoothing = set(), _NO_SMOOTHING

    def _propose(
        self, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
    ) -> tuple[State, Tensor]:
        user, parts, step = model.model, model.layout.state, model.timed(step)
        if x is None:
            prior = Law(model, "outer_initial", user.outer_initial(), step)
            belief = Gaussian.of(user.linear_initial())
        else:
            prior = model.law("outer_transition", x["outer"], step)
            belief = Gaussian(x["linear_mean"], x["linear_covariance"])
        outer = prior.draw(shape, parts["outer"])
        if x is not None:
            belief = user._linear_maps("dynamics", outer, belief.mean, step).push(belief)
        sensor = user._linear_maps("observation", outer, belief.mean, step)
        predictive = Law(model, "dynamics or observation", sensor.push(belief).distribution(), step)
        log_ratios = prior.scored(predictive.log_density(y.value, y.seen), outer)
        belief = sensor.condition(belief, y.value, y.seen)
        new = {
            "outer": outer,
            "linear": draw(belief.distribution(), shape),
            "linear_mean": belief.mean.expand(shape + parts["linear_mean"].shape),
            "linear_covariance": belief.covariance.expand(shape + parts["linear_covariance"].shape),
        }
        return new, log_ratios


_NO_SMOOTHING = (
    "RaoBlackwellizedFilter cannot smooth: its linear part rests on past observations alone. "
    "BootstrapFilter takes the same model, and smooths it with method='genealogy'."
)
