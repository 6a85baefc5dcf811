"""Target-tracking models."""

import math

import torch
from torch import Tensor
from torch.distributions import Independent, MultivariateNormal, Normal

from ..data.series import Step
from ..model.base import StateSpaceModel
from ..tensors.arrays import Array
from ..tensors.linalg import HALF_LOG_TWO_PI
from ..tensors.shapes import unbroadcast
from .parameters import parameter_tensor, register_parameters


class RangeBearing(StateSpaceModel):
    """A target of nearly constant velocity, seen from the origin by range and bearing.

    The state is (east, east velocity, north, north velocity), and a step is one unit of time. The
    observation is (range, bearing). The bearing is anticlockwise from east, in radians, and its
    error is measured the short way round the circle.

    Args:
        process_variance: The intensity of the acceleration noise. Each axis gains the covariance
            `process_variance * [[1/3, 1/2], [1/2, 1]]` a step.
        range_std: The standard deviation of the range.
        bearing_std: The standard deviation of the bearing, which should be well under 1.
        initial_mean: The mean of x_0, `(*batch, 4)`; by default (100, 0, 100, 0).
        initial_std: The standard deviation of each coordinate of x_0.
    """

    process_variance: Tensor | float
    range_std: Tensor | float
    bearing_std: Tensor | float
    initial_mean: Tensor | None
    initial_std: Tensor | float

    def __init__(
        self,
        process_variance: Array = 10.0,
        range_std: Array = 0.25,
        bearing_std: Array = math.pi / 720,
        *,
        initial_mean: Array | None = None,
        initial_std: Array = 1.0,
    ) -> None:
        super().__init__()
        register_parameters(
            self,
            process_variance=process_variance,
            range_std=range_std,
            bearing_std=bearing_std,
            initial_mean=initial_mean,
            initial_std=initial_std,
        )

    def initial(self) -> Independent:
        mean = self.initial_mean
        mean = torch.tensor([100.0, 0.0, 100.0, 0.0]) if mean is None else mean
        return Independent(Normal(mean, parameter_tensor(self.initial_std, mean)[..., None]), 1)

    def transition(self, x: Tensor, step: Step) -> MultivariateNormal:
        east, east_speed, north, north_speed = x.unbind(-1)
        mean = torch.stack([east + east_speed, east_speed, north + north_speed, north_speed], -1)
        return MultivariateNormal(mean, scale_tril=self._noise_factor(x))

    def likelihood(self, x: Tensor, step: Step) -> Independent:
        east, north = x[..., 0], x[..., 2]
        mean = torch.stack([torch.hypot(east, north), torch.atan2(north, east)], -1)
        stds = torch.broadcast_tensors(
            parameter_tensor(self.range_std, x), parameter_tensor(self.bearing_std, x)
        )
        return Independent(_RangeAndAngle(mean, torch.stack(stds, -1)), 1)

    def _noise_factor(self, x: Tensor) -> Tensor:
        """Return the Cholesky factor of the process noise.

        It is built on the device, because a copy from the host would synchronise.
        """
        index = torch.arange(4, device=x.device)
        is_speed = (index % 2).to(x.dtype)
        diagonal = torch.diag(3**-0.5 + is_speed * (0.5 - 3**-0.5))
        below = torch.diag((1 - is_speed[:3]) * 0.75**0.5, -1)
        return parameter_tensor(self.process_variance, x).sqrt()[..., None, None] * (
            diagonal + below
        )


class _RangeAndAngle(Normal):
    """Two normal coordinates, of which the second is an angle."""

    def log_prob(self, value: Tensor) -> Tensor:
        error, scale = value - self.loc, unbroadcast(self.scale)
        periods = torch.arange(2, device=value.device, dtype=value.dtype) * (2 * math.pi)
        standardised = (error - (error / (2 * math.pi)).round() * periods) / scale
        return -0.5 * standardised * standardised - (scale.log() + HALF_LOG_TWO_PI)


class Singer(StateSpaceModel):
    """A target on a line whose acceleration is constant between rare manoeuvres.

    The state is (position, speed, acceleration), and the position is seen through noise:

        acceleration_t = acceleration_{t-1} + Bernoulli(p) N(0, manoeuvre_std^2)
        speed_t = (1 - drag dt) speed_{t-1} + gain dt acceleration_t
        position_t = position_{t-1} + dt speed_t

    Its transition has no density, so it is a simulator.

    Args:
        manoeuvre_probability: p, the chance of a manoeuvre at a step.
        manoeuvre_std: The standard deviation of the change it makes.
        observation_std: The standard deviation of the observed position.
        drag: The rate at which speed decays.
        gain: The effect of acceleration on speed.
        dt: The length of a step.
        initial_std: The standard deviation of each coordinate of x_0, whose mean is zero.

    Reference:
        Singer (1970), Estimating optimal tracking filter performance for manned maneuvering
        targets.
    """

    manoeuvre_probability: Tensor | float
    manoeuvre_std: Tensor | float
    observation_std: Tensor | float
    drag: Tensor | float
    gain: Tensor | float
    dt: Tensor | float
    initial_std: Tensor | float

    def __init__(
        self,
        manoeuvre_probability: Array = 0.05,
        manoeuvre_std: Array = 1.0,
        observation_std: Array = 1.0,
        *,
        drag: Array = 0.1,
        gain: Array = 1.0,
        dt: Array = 1.0,
        initial_std: Array = 1.0,
    ) -> None:
        super().__init__()
        register_parameters(
            self, manoeuvre_probability=manoeuvre_probability, manoeuvre_std=manoeuvre_std
        )
        register_parameters(self, observation_std=observation_std, drag=drag, gain=gain, dt=dt)
        register_parameters(self, initial_std=initial_std)

    def initial(self) -> Independent:
        # A simulator's batch shape must be in its state from the start.
        others = (self.manoeuvre_probability, self.manoeuvre_std, self.drag, self.gain, self.dt)
        std = torch.broadcast_tensors(
            parameter_tensor(self.initial_std), *map(parameter_tensor, others)
        )[0]
        return Independent(Normal(std.new_zeros(3), std[..., None]), 1)

    def transition(self, x: Tensor, step: Step) -> Tensor:
        position, speed, acceleration = x.unbind(-1)
        manoeuvres = torch.rand_like(speed) < self.manoeuvre_probability
        acceleration = acceleration + manoeuvres * self.manoeuvre_std * torch.randn_like(speed)
        speed = (1 - self.drag * self.dt) * speed + self.gain * self.dt * acceleration
        return torch.stack([position + self.dt * speed, speed, acceleration], -1)

    def likelihood(self, x: Tensor, step: Step) -> Normal:
        return Normal(x[..., 0], self.observation_std)
