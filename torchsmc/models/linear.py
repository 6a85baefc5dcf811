"""The linear Gaussian model."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.series import Step
from ..distributions.gaussians import Gaussian
from ..tensors.arrays import Array, Inputs
from .gaussian import Coefficients, GaussianTransitionModel, as_matrix, linear_gaussian
from .kalman import KalmanResult, kalman
from .parameters import parameter_tensor, register_parameters


class LinearGaussian(GaussianTransitionModel):
    """The linear Gaussian model, with its Kalman filter. `FullyAdaptedFilter` takes it too.

        x_0 ~ N(m, P),    x_t = F x_{t-1} + c + N(0, Q),    y_t = H x_t + b + N(0, R)

    If any of F, Q, H, R and P has two dimensions or more, the state and the observation are
    vectors, matrices are `(*batch, rows, columns)`, and a number stands for that multiple of the
    identity. Otherwise both are scalars, and each parameter is a number or a vector of them: a
    batch. For parameters that change with time or inputs, override `dynamics` or `observation`.
    Q and P may be singular.

    Args:
        transition_matrix: F.
        transition_covariance: Q.
        observation_matrix: H.
        observation_covariance: R.
        initial_mean: m.
        initial_covariance: P.
        transition_offset: c.
        observation_offset: b.
        scalar: Overrides the rule above, for a scalar model with several batch dimensions.

    Example:
        >>> level = LinearGaussian(1.0, 0.5, 1.0, 2.0)
        >>> round(level.kalman_filter([0.3, -0.1, 1.2]).log_likelihood.item(), 3)
        -4.704
    """

    transition_matrix: Tensor | float
    transition_covariance: Tensor | float
    transition_offset: Tensor | float | None
    observation_matrix: Tensor | float
    observation_covariance: Tensor | float
    observation_offset: Tensor | float | None
    initial_mean: Tensor | float
    initial_covariance: Tensor | float

    def __init__(
        self,
        transition_matrix: Array,
        transition_covariance: Array,
        observation_matrix: Array,
        observation_covariance: Array,
        initial_mean: Array = 0.0,
        initial_covariance: Array = 1.0,
        *,
        transition_offset: Array | None = None,
        observation_offset: Array | None = None,
        scalar: bool | None = None,
    ) -> None:
        super().__init__()
        register_parameters(
            self,
            transition_matrix=transition_matrix,
            transition_covariance=transition_covariance,
            transition_offset=transition_offset,
            observation_matrix=observation_matrix,
            observation_covariance=observation_covariance,
            observation_offset=observation_offset,
            initial_mean=initial_mean,
            initial_covariance=initial_covariance,
        )
        square = (self.transition_matrix, self.transition_covariance, self.initial_covariance)
        matrices = (*square, self.observation_matrix, self.observation_covariance)
        sizes = [m.shape[-1] for m in matrices if isinstance(m, Tensor) and m.dim() > 1]
        self.scalar = not sizes if scalar is None else scalar
        self._size = sizes[0] if sizes else 1
        for name in ("transition_matrix", "transition_covariance", "initial_covariance"):
            shape = getattr(getattr(self, name), "shape", ())
            if not self.scalar and shape and shape[-2:] != (self._size, self._size):
                raise ValueError(
                    f"{name} has shape {tuple(shape)}, where a square matrix of the state's size "
                    "was expected. If these are batch dimensions of a number, pass scalar=True."
                )

    def dynamics(self, step: Step) -> Coefficients:
        """Return (F, Q) or (F, Q, c) for the transition into step `step.t`."""
        return self.transition_matrix, self.transition_covariance, self.transition_offset

    def observation(self, step: Step) -> Coefficients:
        """Return (H, R) or (H, R, b) at step `step.t`."""
        return self.observation_matrix, self.observation_covariance, self.observation_offset

    def initial(self) -> Distribution:
        mean = parameter_tensor(self.initial_mean).to(torch.get_default_dtype())
        covariance = parameter_tensor(self.initial_covariance, mean)
        if self.scalar:
            return Gaussian(mean[..., None], covariance[..., None, None]).distribution(scalar=True)
        mean = mean.expand(*mean.shape[:-1], self._size)
        return Gaussian(mean, as_matrix(covariance, self._size)).state_distribution()

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return linear_gaussian(self.dynamics(step), x, self.scalar).state_distribution(self.scalar)

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        return linear_gaussian(self.observation(step), x, self.scalar).distribution(self.scalar)

    def kalman_filter(self, y: Array, *, inputs: Inputs = None) -> KalmanResult:
        """Return the exact p(x_t | y_0, ..., y_t) and log-likelihood, batched and differentiable.

        `y` and `inputs` are as for `ParticleFilter.run`.
        """
        return kalman(self, y, inputs, smooth=False)

    def kalman_smoother(self, y: Array, *, inputs: Inputs = None) -> KalmanResult:
        """Return the exact p(x_t | all of y), by the method of Rauch, Tung and Striebel (1965)."""
        return kalman(self, y, inputs, smooth=True)
