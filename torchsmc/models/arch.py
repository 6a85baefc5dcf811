"""An ARCH process observed with noise."""

from torch import Tensor
from torch.distributions import Normal

from ..data.series import Step
from ..model.base import StateSpaceModel
from ..tensors.arrays import Array
from .parameters import parameter_tensor, register_parameters


class ARCH(StateSpaceModel):
    """ARCH(1) observed with noise. It has the exact methods that `FullyAdaptedFilter` needs.

        x_0 ~ N(0, beta0),    x_t ~ N(0, beta0 + beta1 x_{t-1}^2),    y_t ~ N(x_t, R)

    Args:
        beta0: The minimum variance of the state.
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
        register_parameters(
            self, beta0=beta0, beta1=beta1, observation_variance=observation_variance
        )

    def initial(self) -> Normal:
        return Normal(0.0, parameter_tensor(self.beta0).sqrt())

    def transition(self, x: Tensor, step: Step) -> Normal:
        return Normal(0.0, self._variance(x).sqrt())

    def likelihood(self, x: Tensor, step: Step) -> Normal:
        return Normal(x, parameter_tensor(self.observation_variance, x).sqrt())

    def predictive(self, x: Tensor, step: Step) -> Normal:
        return Normal(0.0, (self._variance(x) + self.observation_variance).sqrt())

    def initial_proposal(self, y: Tensor, step: Step) -> Normal:
        return self._posterior(parameter_tensor(self.beta0), y)

    def optimal_proposal(self, x: Tensor, y: Tensor, step: Step) -> Normal:
        return self._posterior(self._variance(x), y)

    def _variance(self, x: Tensor) -> Tensor:
        return self.beta0 + self.beta1 * x * x

    def _posterior(self, variance: Tensor, y: Tensor) -> Normal:
        """Return p(x_t | y_t = y) for a prior N(0, variance)."""
        gain = variance / (variance + self.observation_variance)
        return Normal(gain * y, (gain * self.observation_variance).sqrt())
