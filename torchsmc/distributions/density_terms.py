"""The terms of a log density, and two distributions that exist only to supply such terms."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, constraints

from ..errors import ModelError
from ..tensors.weights import NEG_INF


class DensityTerm(NamedTuple):
    """One term of a log density: `scale` times the log density of `value` under `distribution`.

    `seen` is the mask of the observed coordinates of `value`, or None if all are observed.
    """

    distribution: Distribution
    value: Tensor
    seen: Tensor | None = None
    scale: Tensor | None = None

    def scaled(self, log_density: Tensor) -> Tensor:
        """Return the term's value, given its unscaled log density."""
        return log_density if self.scale is None else self.scale * log_density


class Potential(Distribution):
    """A Feynman-Kac potential: every observation has the log density `value`.

    A boolean `value` is an indicator, and stands for a density of 1 or 0.
    """

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real  # type: ignore[assignment]

    def __init__(self, value: Tensor) -> None:
        self.is_indicator = value.dtype == torch.bool
        self.log_value = torch.where(value, 0.0, NEG_INF) if self.is_indicator else value
        super().__init__(value.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_value

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        raise ModelError("a Feynman-Kac model has no observations to simulate or forecast")


class PointMass(Distribution):
    """A point mass at `value`, whose last `rank` dimensions are the event."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.dependent
    has_rsample = True

    def __init__(self, value: Tensor, rank: int) -> None:
        self.value = value
        batch_dims = value.dim() - rank
        super().__init__(value.shape[:batch_dims], value.shape[batch_dims:], validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.value.expand(Size(sample_shape) + self.value.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        same = value == self.value
        return same.reshape(*same.shape[: same.dim() - len(self.event_shape)], -1).all(-1).log()
