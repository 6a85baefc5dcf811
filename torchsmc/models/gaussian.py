"""A base class that derives the fully adapted filter's methods for a Gaussian transition."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data.series import Step
from ..distributions.gaussians import Gaussian, LinearGaussianMap, is_gaussian
from ..errors import ModelError
from ..model.base import StateSpaceModel
from ..model.initial_call import call_initial
from ..tensors.warn import warn
from .parameters import parameter_tensor

Coefficients = tuple[Tensor | float | None, ...]
"""(matrix, covariance) or (matrix, covariance, offset)."""


class GaussianTransitionModel(StateSpaceModel):
    """A Gaussian transition, with any mean and covariance, under a linear Gaussian observation.

        x_t ~ N(m(x_{t-1}), Q(x_{t-1})),    y_t = H x_t + b + N(0, R)

    Write `initial`, `transition` and `observation`. The first two return a `Normal`, a
    `MultivariateNormal` or an `Independent(Normal(...), 1)`, though `initial` may be anything.
    `likelihood`, `predictive`, `optimal_proposal` and `initial_proposal` are then derived.

    Example:
        >>> from torch.distributions import Normal
        >>> class Growth(GaussianTransitionModel):
        ...     def initial(self):
        ...         return Normal(0.0, 2.0)
        ...     def transition(self, x, step):
        ...         return Normal(x / 2 + 25 * x / (1 + x**2), 3.0)
        ...     def observation(self, step):
        ...         return 0.5, 1.0
        >>> pf = torchsmc.FullyAdaptedFilter(Growth(), num_particles=100)
    """

    def observation(self, step: Step) -> Coefficients:
        """Return (H, R) or (H, R, b).

        For a vector state they have shapes `(*batch, p, d)`, `(*batch, p, p)` and `(*batch, p)`,
        and y has event shape `(p,)`. For a scalar state all three are numbers or of shape `batch`,
        and y is a scalar too.
        """
        raise ModelError(
            f"{type(self).__name__} does not define observation. Write "
            "`def observation(self, step)`, returning the matrix H and the noise covariance R."
        )

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        initial = call_initial(self, step)
        scalar = not getattr(initial, "event_shape", getattr(initial, "shape", ()))
        return linear_gaussian(self.observation(step), x, scalar).distribution(scalar)

    def predictive(self, x: Tensor, step: Step) -> Distribution:
        transition = self.transition(x, step)
        scalar = not transition.event_shape
        return (
            as_linear(self.observation(step), x, scalar)
            .predict(Gaussian.of(transition))
            .distribution(scalar)
        )

    def optimal_proposal(self, x: Tensor, y: Tensor, step: Step) -> Distribution:
        return self._posterior(self.transition(x, step), y, step)

    def initial_proposal(self, y: Tensor, step: Step) -> Distribution:
        initial = call_initial(self, step)
        return self._posterior(initial, y, step) if is_gaussian(initial) else initial

    def _posterior(self, prior: Distribution, y: Tensor, step: Step) -> Distribution:
        """Condition a Gaussian `prior` on `y`, by a Kalman update."""
        scalar, moments = not prior.event_shape, Gaussian.of(prior)
        observation_map = as_linear(self.observation(step), moments.mean, scalar)
        posterior = observation_map.condition(moments, y[..., None] if scalar else y)
        return posterior.state_distribution(scalar, prior)


def warn_of_overrides(model: StateSpaceModel, methods: Iterable[str], algorithm: str) -> None:
    """Warn if the user has replaced one of `methods`, for which `algorithm` has formulas."""
    for method in methods:
        if not is_built_in(model, method):
            warn(
                f"{algorithm} uses the formulas that {type(model).__name__} inherits, and does not "
                f"call its own {method}. If they differ, use BootstrapFilter, or change the "
                "model's coefficients instead."
            )


def is_built_in(model: StateSpaceModel, method: str) -> bool:
    """Return whether a model's method is inherited from this package."""
    return (getattr(getattr(model, method), "__module__", None) or "").startswith("torchsmc.")


def linear_gaussian(parts: Coefficients, x: Tensor, scalar: bool) -> Gaussian:
    """Return N(matrix x + offset, covariance) for the coefficients `parts`."""
    return as_linear(parts, x, scalar).at(x[..., None] if scalar else x)


def as_linear(parts: Coefficients, x: Tensor, scalar: bool) -> LinearGaussianMap:
    """Return (matrix, covariance[, offset]) as a map between vectors, in the dtype of `x`.

    Unless the model is `scalar`, a plain number stands for that multiple of the identity.
    """
    matrix, covariance, *rest = (
        None if part is None else parameter_tensor(part, x) for part in parts
    )
    offset = rest[0] if rest else None
    assert matrix is not None and covariance is not None
    if scalar:
        offset = None if offset is None else offset[..., None]
        return LinearGaussianMap(matrix[..., None, None], covariance[..., None, None], offset)
    matrix = as_matrix(matrix, x.shape[-1])
    return LinearGaussianMap(matrix, as_matrix(covariance, matrix.shape[-2]), offset)


def as_matrix(value: Tensor, size: int) -> Tensor:
    """Return `value` if it is a matrix, or that multiple of the identity if it is a number."""
    if value.dim() == 1:
        raise ValueError(
            f"expected a matrix or a number, got shape {tuple(value.shape)}; "
            "use torch.diag(...) for a diagonal, or [None] for a single row"
        )
    return value if value.dim() else value * torch.eye(size, dtype=value.dtype, device=value.device)
