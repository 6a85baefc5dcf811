"""Stochastic volatility."""

from torch import Tensor
from torch.distributions import Normal

from ..data.series import Step
from ..model.base import StateSpaceModel
from ..tensors.arrays import Array
from .parameters import parameter_tensor, register_parameters


class StochasticVolatility(StateSpaceModel):
    """A model of returns whose log variance x is a stationary AR(1) process.

        x_t = mu + phi (x_{t-1} - mu) + N(0, sigma^2),    y_t ~ N(0, exp x_t)

    Args:
        mu: The mean of the log variance.
        phi: Its persistence, between -1 and 1.
        sigma: The standard deviation of its shocks.

    Reference:
        Kim, Shephard and Chib (1998), Stochastic volatility: likelihood inference and comparison
        with ARCH models.
    """

    mu: Tensor | float
    phi: Tensor | float
    sigma: Tensor | float

    def __init__(self, mu: Array, phi: Array, sigma: Array) -> None:
        super().__init__()
        register_parameters(self, mu=mu, phi=phi, sigma=sigma)

    def initial(self) -> Normal:
        return Normal(self.mu, self.sigma * parameter_tensor(1 - self.phi**2).rsqrt())

    def transition(self, x: Tensor, step: Step) -> Normal:
        return Normal(self.mu + self.phi * (x - self.mu), self.sigma)

    def likelihood(self, x: Tensor, step: Step) -> Normal:
        return Normal(0.0, (x / 2).exp())
