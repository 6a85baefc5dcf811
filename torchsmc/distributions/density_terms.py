"""The terms that a log density is the sum of, and two laws that only serve as such."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Size, Tensor
from torch.distributions import Distribution, constraints

from ..errors import ModelError
from ..tensors.weights import NEG_INF


class DensityTerm(NamedTuple):
    """`scale` times the log density under `distribution` of the coordinates of `value` that are `seen`."""

    distribution: Distribution
    value: Tensor
    seen: Tensor | None = None
    scale: Tensor | None = None

    def scaled(self, log_density: Tensor) -> Tensor:
        """The term, from its log density."""
        return log_density if self.scale is None else self.scale * log_density


class Potential(Distribution):
    """Every value has the log density `value`. A boolean stands for a density of 1 or 0."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.real  # type: ignore[assignment]

    def __init__(self, value: Tensor) -> None:
        self.has_edge = value.dtype == torch.bool
        self.log_value = torch.where(value, 0.0, NEG_INF) if self.has_edge else value
        super().__init__(value.shape, validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.log_value

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        raise ModelError("a Feynman-Kac model has no observations to simulate or forecast")


class PointMass(Distribution):
    """All the mass is at `value`, whose last `rank` dimensions are the event."""

    arg_constraints = {}  # noqa: RUF012
    support = constraints.dependent
    has_rsample = True

    def __init__(self, value: Tensor, rank: int) -> None:
        self.value, cut = value, value.dim() - rank
        super().__init__(value.shape[:cut], value.shape[cut:], validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.value.expand(Size(sample_shape) + self.value.shape)

    def log_prob(self, value: Tensor) -> Tensor:
        same = value == self.value
        return same.reshape(*same.shape[: same.dim() - len(self.event_shape)], -1).all(-1).log()
