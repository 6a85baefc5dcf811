"""The ABC filter."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Independent, Normal, Uniform

from .._core.bound import BoundModel, Law
from .._core.checks import choice
from .._core.layout import Layout
from .._core.series import Observation, Step
from .._core.tree import State
from ..model import StateSpaceModel
from .base import ParticleFilter

_KERNELS = {
    "gaussian": lambda width: Normal(0.0, width),
    "uniform": lambda width: Uniform(-width, width),
}


class ABCFilter(ParticleFilter):
    """For observations that can only be simulated: weights a particle by how near its own comes.

    The model's `likelihood` may return a simulated observation. The filter is exact for the model
    in which the kernel's noise is added to each observation, so a smaller `bandwidth` has less
    bias and needs more particles.

    Args:
        model: The model.
        num_particles: N.
        bandwidth: The standard deviation of the Gaussian kernel, or the half-width of the uniform
            one: a number, or a tensor with one for each coordinate of an observation.
        kernel: `"gaussian"` or `"uniform"`.
        **options: As for `ParticleFilter`.

    Reference:
        Jasra, Singh, Martin and McCoy (2012), Filtering via approximate Bayesian computation.
    """

    _handles_gaps = True

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        bandwidth: float | Tensor,
        *,
        kernel: str = "gaussian",
        **options: Any,
    ) -> None:
        super().__init__(model, num_particles, **options)
        choice("kernel", kernel, _KERNELS)
        if not (torch.as_tensor(bandwidth) > 0).all():
            raise ValueError(f"bandwidth must be positive, got {bandwidth!r}")
        self.bandwidth, self.kernel = bandwidth, kernel

    def _accept(self, layout: Layout) -> None:
        shape = torch.as_tensor(self.bandwidth).shape
        if shape and shape != layout.observation_shape:
            raise ValueError(
                f"bandwidth must be a number or have an observation's shape "
                f"{tuple(layout.observation_shape)}, got {tuple(shape)}"
            )
        layout.has_marginals = True  # The kernel treats each coordinate alone.
        layout.pathwise = self.kernel == "gaussian"

    def _propose(
        self, model: BoundModel, x: State, y: Observation, step: Step, shape: torch.Size
    ) -> tuple[State, Tensor]:
        prior, event = model.prior(x, step), model.layout.observation_shape
        new = prior.draw(shape)
        likelihood = model.law("likelihood", new, step)
        simulated = likelihood.draw_observation(shape)
        width = torch.as_tensor(self.bandwidth, dtype=model.layout.dtype).expand(event)
        kernel = Law(
            model, "likelihood", Independent(_KERNELS[self.kernel](width), len(event)), step
        )
        log_ratios = kernel.log_density((y.value - simulated).to(width.dtype), y.seen)
        return new, prior.scored(likelihood.scored(log_ratios, simulated), new)
