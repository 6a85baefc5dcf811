"""An ARCH process seen through noise."""

from torch import Tensor
from torch.distributions import Normal

from ..data.series import Step
from ..model.base import StateSpaceModel
from ..tensors.arrays import Array
from .parameters import hold, like


class ARCH(StateSpaceModel):
    """A state whose variance grows with its last value. It has what FA-APF needs.

        x_0 ~ N(0, beta0),    x_t ~ N(0, beta0 + beta1 x_{t-1}^2),    y_t ~ N(x_t, R)

    Args:
        beta0: The least variance of the state.
        beta1: How fast the variance grows. Above 3.56 the state explodes: use float64.
        observation_variance: R.

    Reference:
        Engle (1982), Autoregressive conditional heteroscedasticity with estimates of the variance
        of United Kingdom inflation.
    """

    beta0: Tensor | float
    beta1: Tensor | float
    observation_variance: Tensor | float

    def __init__(self, beta0: Array, beta1: Array, observation_variance: Array) -> None:
        super().__init__()
        hold(self, beta0=beta0, beta1=beta1, observation_variance=observation_variance)

    def initial(self) -> Normal:
        return Normal(0.0, like(self.beta0).sqrt())

    def transition(self, x: Tensor, step: Step) -> Normal:
        return Normal(0.0, self._variance(x).sqrt())

    def likelihood(self, x: Tensor, step: Step) -> Normal:
        return Normal(x, like(self.observation_variance, x).sqrt())

    def predictive(self, x: Tensor, step: Step) -> Normal:
        return Normal(0.0, (self._variance(x) + self.observation_variance).sqrt())

    def initial_proposal(self, y: Tensor, step: Step) -> Normal:
        return self._posterior(like(self.beta0), y)

    def optimal_proposal(self, x: Tensor, y: Tensor, step: Step) -> Normal:
        return self._posterior(self._variance(x), y)

    def _variance(self, x: Tensor) -> Tensor:
        return self.beta0 + self.beta1 * x * x

    def _posterior(self, variance: Tensor, y: Tensor) -> Normal:
        gain = variance / (variance + self.observation_variance)
        return Normal(gain * y, (gain * self.observation_variance).sqrt())
