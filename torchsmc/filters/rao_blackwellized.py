"""The Rao-Blackwellised (marginalised) particle filter."""

from typing import Unpack

from torch import Tensor

from ..core.recipe import Recipe
from ..core.stage import Stage
from ..data.signature import ModelSignature, TensorSpec
from ..data.step import is_still
from ..distributions.gaussians import Gaussian
from ..distributions.sampling import draw
from ..model.properties import Needs, Property, declare, record_finding
from ..models.conditional import ConditionallyLinearGaussian
from ..models.gaussian import as_linear, warn_of_overrides
from ..tensors.pytree import State
from .base import ParticleFilter
from .options import Options

_NEEDS = declare(
    Needs(
        "RaoBlackwellizedFilter",
        (Property.CONDITIONALLY_LINEAR,),
        instead="BootstrapFilter needs no linear part.",
    )
)


class RaoBlackwellizedFilter(ParticleFilter):
    """Samples the state's outer part, and runs a Kalman filter on each particle's linear part.

    It takes a `torchsmc.models.ConditionallyLinearGaussian`; see `ParticleFilter` for the other
    arguments. A particle is a dict of `"outer"`, its Kalman filter's `"linear_mean"` and
    `"linear_covariance"`, and `"linear"`, one draw from that Gaussian.

    The best estimate of the linear part is `result.mean["linear_mean"]`. Its variance is
    `result.variance["linear_mean"]` plus the diagonal of `result.mean["linear_covariance"]`.
    Quantiles and expectations are those of `"linear"`.

    Reference:
        Chen and Liu (2000), Mixture Kalman filters.
    """

    def __init__(
        self, model: ConditionallyLinearGaussian, num_particles: int, **options: Unpack[Options]
    ) -> None:
        super().__init__(model, num_particles, **options)
        if not isinstance(model, ConditionallyLinearGaussian):
            reason = f"{type(model).__name__} is no torchsmc.models.ConditionallyLinearGaussian"
            raise TypeError(_NEEDS.explain(Property.CONDITIONALLY_LINEAR, reason))
        warn_of_overrides(model, ("initial", "transition", "likelihood"), _NEEDS.name)

    def recipe(self) -> Recipe:
        carried = ("linear_mean", "linear_covariance")
        return Recipe(_propose, handles_gaps=True, carried=carried, prepare=_prepare)


def _prepare(signature: ModelSignature) -> None:
    """Add the Kalman filter's mean and covariance to the state's signature."""
    record_finding(signature, Property.CONDITIONALLY_LINEAR, None)
    size = signature.state["linear"].shape
    signature.state["linear_mean"] = TensorSpec(size, signature.dtype)
    signature.state["linear_covariance"] = TensorSpec(size + size, signature.dtype)
    signature.gradient_lost, signature.no_smoothing = set(), _NO_SMOOTHING


def _propose(stage: Stage) -> tuple[State, Tensor]:
    with stage.sparing("likelihood"):
        return _kalman_step(stage)


def _kalman_step(stage: Stage) -> tuple[State, Tensor]:
    """Draw the outer part, then do the Kalman prediction and update given that draw."""
    model, x, step = stage.model, stage.x, stage.step
    if x is None:
        outer = stage.draw(model.outer_initial(), part="outer", name="outer_initial")
        belief = Gaussian.of(model.linear_initial())
    elif is_still(step):
        outer, belief = x["outer"], Gaussian(x["linear_mean"], x["linear_covariance"])
    else:
        outer = stage.draw(stage.law("outer_transition", x["outer"]), part="outer")
        belief = Gaussian(x["linear_mean"], x["linear_covariance"])
        belief = as_linear(model.dynamics(outer, step), belief.mean, scalar=False).predict(belief)
    sensor = as_linear(model.observation(outer, step), belief.mean, scalar=False).restricted_to(
        stage.seen
    )
    predictive = sensor.predict(belief).distribution()
    log_ratios = stage.log_density(predictive, stage.y, stage.seen, name="dynamics or observation")
    belief = sensor.condition(belief, stage.y, stage.seen)
    size = belief.mean.shape[-1]
    new = {
        "outer": outer,
        "linear": draw(belief.distribution(), stage.shape),
        "linear_mean": belief.mean.expand(*stage.shape, size),
        "linear_covariance": belief.covariance.expand(*stage.shape, size, size),
    }
    return new, log_ratios


_NO_SMOOTHING = (
    "RaoBlackwellizedFilter cannot smooth: its linear part is conditioned only on the past"
)
