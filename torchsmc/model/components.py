"""Draws and densities of the single distributions that a method gives, with their witnesses."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Normal

from ..data.series import Step
from ..data.signature import PROPAGATION_METHODS, TensorSpec
from ..distributions.densities import log_density
from ..distributions.families import is_distribution, unwrap_independent
from ..distributions.point_masses import PointMassRule, is_delta
from ..distributions.sampling import draw
from ..errors import ModelError
from .deferred_checks import DeferredChecks

STATE_METHODS = PROPAGATION_METHODS | {"initial", "initial_proposal"}
"""The methods that return the law of a state."""

Sampler = Callable[[Distribution, tuple[int, ...]], Tensor]


class Parts:
    """Handles the parts of what `method` gives at `step`, one at a time."""

    def __init__(self, model: DeferredChecks, method: str, step: Step) -> None:
        self.model = model
        self.method = method
        self.step = step

    def draw_part(
        self,
        part: Distribution | Tensor,
        shape: tuple[int, ...],
        spec: TensorSpec,
        seen: Tensor | None = None,
    ) -> Tensor:
        """A draw, or a value spread, of shape `(*shape, *spec.shape)`, with 0 where not `seen`."""
        if is_distribution(part):
            value = self.sample(part, shape)
        else:
            value = torch.as_tensor(part)
            if value.shape != (whole := (*shape, *spec.shape)):
                value = value.expand(whole)
        value = value if seen is None else value.where(seen, 0)
        self.model.watch(self.method, value, len(spec.shape))
        return value if spec.dtype in (None, value.dtype) else value.to(spec.dtype)

    def sample(self, part: Distribution, shape: tuple[int, ...], sampler: Sampler = draw) -> Tensor:
        """A draw, without a gradient if it `needs_score`. Only its parameters are watched."""
        try:
            value = sampler(part, shape)
        except RuntimeError as error:  # Some samplers refuse a NaN rather than return one.
            raise ModelError(
                f"{self.method} gave a distribution that cannot be drawn from at step "
                f"{self.step.t}; are its parameters NaN or out of range? {error}"
            ) from error
        if isinstance(
            inner := unwrap_independent(part), Categorical
        ):  # An integer draw cannot be NaN.
            self.model.watch(self.method, inner.probs, len(part.event_shape) + 1)
        self.model.watch_ranges(self.method, [part], part.batch_shape)
        return value.detach() if value.requires_grad and self.needs_score(part) else value

    def needs_score(self, part: object) -> bool:
        """Whether no gradient may flow along a draw from it."""
        if not is_distribution(part):
            return False
        return not (
            part.has_rsample
            and (self.model.signature.pathwise or is_delta(unwrap_independent(part)))
        )

    def density_of(
        self, part: object, value: Tensor, seen: Tensor | None, atoms: PointMassRule | None = None
    ) -> Tensor:
        """The log density of one part, in the model's dtype."""
        if not is_distribution(part):
            raise no_density_error(self.method, "this algorithm")
        result = log_density(part, value, seen, atoms)
        if type(part).log_prob is not Normal.log_prob:  # Its density is NaN already.
            self.model.watch_ranges(self.method, [part], part.batch_shape, drawn=False)
        dtype = self.model.signature.dtype
        return result if result.dtype == dtype else result.to(dtype)


def no_density_error(method: str, needed_by: str) -> ModelError:
    """The error for a simulator where a density is needed."""
    return ModelError(
        f"{needed_by} needs the density of {method}, but {method} returns a simulated value. "
        "Return a distribution, or the value of every latent site as it is, or use a method that "
        "only draws from it."
    )
