"""The approximate Bayesian computation (ABC) filter."""

from typing import Unpack

import torch
from torch import Tensor
from torch.distributions import Independent, Normal, Uniform

from ..core.recipe import Recipe
from ..core.stage import Stage, is_substep, propose_bootstrap
from ..data.signature import ModelSignature
from ..model.base import StateSpaceModel
from ..model.observation_distribution import mask_of_draw, why_draws_differ
from ..model.properties import Needs, declare
from ..model.sites.terms import combine_masks
from ..tensors.checks import check_choice
from ..tensors.pytree import State
from ..tensors.warn import warning_log_of
from .base import ParticleFilter
from .options import Options

_KERNELS = {
    "gaussian": lambda width: Normal(0.0, width),
    "uniform": lambda width: Uniform(-width, width),
}

declare(Needs("ABCFilter"))  # It only draws from the model.


class ABCFilter(ParticleFilter):
    """Weights each particle by how close its simulated observation is to the real one.

    Use it when observations can only be simulated: the model's `likelihood` may return a simulated
    observation. The filter is exact for the model in which the kernel's noise is added to each
    observation, so a smaller `bandwidth` has less bias and needs more particles.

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

    def __init__(
        self,
        model: StateSpaceModel,
        num_particles: int,
        bandwidth: float | Tensor,
        *,
        kernel: str = "gaussian",
        **options: Unpack[Options],
    ) -> None:
        super().__init__(model, num_particles, **options)
        check_choice("kernel", kernel, _KERNELS)
        if not (torch.as_tensor(bandwidth) > 0).all():
            raise ValueError(f"bandwidth must be positive, got {bandwidth!r}")
        self.bandwidth, self.kernel = bandwidth, kernel

    def recipe(self) -> Recipe:
        return Recipe(self._by_kernel, handles_gaps=True, prepare=self._prepare)

    def _prepare(self, signature: ModelSignature) -> None:
        shape = torch.as_tensor(self.bandwidth).shape
        if shape and shape != signature.observation_shape:
            raise ValueError(
                f"bandwidth must be a number or have an observation's shape "
                f"{tuple(signature.observation_shape)}, got {tuple(shape)}"
            )
        signature.has_marginals = True  # The kernel treats each coordinate alone.
        signature.indivisible = frozenset()
        signature.pathwise = self.kernel == "gaussian"

    def _by_kernel(self, stage: Stage) -> tuple[State, Tensor]:
        """Draw from the transition, simulate an observation, and weight by the kernel."""
        if is_substep(stage):
            return propose_bootstrap(stage)
        new = stage.draw(stage.prior())
        likelihood = stage.law("likelihood", new)
        simulated = stage.draw(likelihood)
        if reason := why_draws_differ(likelihood):
            message = (
                f"ABCFilter only draws from likelihood, but {reason}. The result is that of the "
                "draws. BootstrapFilter uses the density."
            )
            warning_log_of(self).warn_once("draws differ", message)
        seen = combine_masks(stage.seen, mask_of_draw(likelihood))
        event = simulated.shape[len(stage.shape) :]
        width = torch.as_tensor(self.bandwidth, dtype=torch.get_default_dtype()).expand(event)
        kernel = Independent(_KERNELS[self.kernel](width), len(event))
        residual = (stage.y - simulated).to(width.dtype)
        return new, stage.log_density(kernel, residual, seen, name="likelihood")
