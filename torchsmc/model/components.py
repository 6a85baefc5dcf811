"""Draws from and densities of the single distributions in a method's result, with checks."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Normal

from ..data.series import Step
from ..data.signature import PRIOR_OF, PROPAGATION_METHODS, TensorSpec
from ..distributions.densities import has_marginals, log_density
from ..distributions.families import is_distribution, unwrap, unwrap_independent
from ..distributions.masked_draws import guarding_binomials
from ..distributions.point_masses import (
    UNIT_MASS,
    PointMassRule,
    is_delta,
    is_delta_at,
    unmatched_point_masses,
)
from ..distributions.sampling import draw
from ..distributions.validation import POINT_MASS_BOUND, ParameterBound
from ..errors import ModelError
from ..tensors.pytree import requires_grad
from ..tensors.weights import gradient_only
from .deferred_checks import DeferredChecks

STATE_METHODS = PROPAGATION_METHODS | {"initial", "initial_proposal"}
"""The methods that return the distribution of a state."""

Sampler = Callable[[Distribution, tuple[int, ...]], Tensor]


class ComponentEvaluator:
    """Draws from and evaluates, one at a time, the distributions that `method` returns at `step`.

    Each result is registered with the deferred checks of `model`.
    """

    def __init__(self, model: DeferredChecks, method: str, step: Step) -> None:
        self.model = model
        self.method = method
        self.step = step
        self._regular: Distribution | None = None

    def draw_part(
        self,
        part: Distribution | Tensor,
        shape: tuple[int, ...],
        spec: TensorSpec,
        seen: Tensor | None = None,
    ) -> Tensor:
        """Draw from a distribution, or expand a simulated value, to `(*shape, *spec.shape)`.

        The result is 0 where `seen` is False.
        """
        if is_distribution(part):
            value = self.sample(part, shape)
        else:
            value = torch.as_tensor(part)
            if value.shape != (whole := (*shape, *spec.shape)):
                value = value.expand(whole)
        value = value if seen is None else value.where(seen, 0)
        self.model.watch(self.method, value, len(spec.shape))
        if self.model.masks_draws and value.is_floating_point():
            value = value.nan_to_num(0, torch.inf, -torch.inf)  # The model may use it as an index.
        return value if spec.dtype in (None, value.dtype) else value.to(spec.dtype)

    def sample(self, part: Distribution, shape: tuple[int, ...], sampler: Sampler = draw) -> Tensor:
        """Draw from `part`, and check its parameters but not the draw.

        The draw is detached if it is not to be reparameterised.
        """
        try:
            if self.model.masks_draws:
                value = self._masked_sample(part, shape, sampler)
            elif self.model.may_look and not part.has_rsample:
                with guarding_binomials():
                    value = sampler(part, shape)
            else:
                value = sampler(part, shape)
        except RuntimeError as error:  # Some samplers raise on a NaN rather than return one.
            raise ModelError(
                f"{self.method} gave a distribution that cannot be drawn from at step "
                f"{self.step.t}; are its parameters NaN or out of range? {error}"
            ) from error
        inner = unwrap_independent(part)
        if isinstance(inner, Categorical):  # An integer draw cannot show a NaN.
            self.model.watch(self.method, inner.probs, len(part.event_shape) + 1)
        if not self._is_regular_normal(part):
            self.model.watch_ranges(self.method, [part], part.batch_shape)
        if self._is_reparameterised(part):
            return value
        value = value.detach() if value.requires_grad else value
        if (scores := self._collected_scores()) is not None and requires_grad(part):
            scores.append((self.step.t, gradient_only(self.density_of(part, value, None))))
        return value

    def _masked_sample(
        self, part: Distribution, shape: tuple[int, ...], sampler: Sampler
    ) -> Tensor:
        """Draw from `part`. Where its parameters are invalid, register a NaN and return 0.

        A sampler may permute the dimensions of the particles, so the draw itself carries the mask.
        It is then made finite, because the model may use it as an index.
        """
        with self.model.masking_draws(
            self.method, part.batch_shape, matches_entries=False
        ) as draws:
            value = sampler(part, shape)
        if not draws.may_be_nan:
            return value
        self.model.watch(self.method, value, len(part.event_shape))
        return value.masked_fill(value.isnan(), 0)

    def watch_point_masses(self, proposal: object, target: object, drawn: Tensor) -> None:
        """Register a check that `proposal` has no point mass where `target` has a density."""
        if not (is_distribution(proposal) and is_distribution(target)):
            return
        if self._is_regular_normal(proposal):
            return
        unmatched = unmatched_point_masses(proposal, target)
        if unmatched is None or (self.model.may_look and not unmatched.any()):
            return
        shape = drawn.shape[: drawn.dim() - len(proposal.event_shape)]
        values = unmatched.to(drawn.device, self.model.signature.dtype).expand(drawn.shape)
        bound = ParameterBound("", POINT_MASS_BOUND, values, 1, 0.0, len(shape))
        self.model.watch_limit(self.method, bound, shape)

    def needs_score(self, part: object) -> bool:
        """Return whether draws from `part` need a score-function term in their weights."""
        if not is_distribution(part) or self._is_reparameterised(part):
            return False
        return self._collected_scores() is None

    def _is_regular_normal(self, part: Distribution) -> bool:
        """Return whether `part` is seen to be a normal with every scale positive.

        It then needs no range check, and has no point mass.
        """
        if part is not self._regular and self.model.may_look:
            inner = unwrap_independent(part)
            if (
                isinstance(inner, Normal)
                and inner.arg_constraints is Normal.arg_constraints
                and inner.scale.numel()
                and inner.scale.min().item() > 0
            ):
                self._regular = part
        return part is self._regular

    def _is_reparameterised(self, part: Distribution) -> bool:
        if not part.has_rsample:
            return False
        return self.model.signature.pathwise or is_delta(unwrap_independent(part))

    def _collected_scores(self) -> list[tuple[int, Tensor]] | None:
        """Return the list that takes this method's score-function terms, if there is one."""
        is_collected = self.method in PRIOR_OF and torch.is_grad_enabled()
        return self.model.proposal_scores if is_collected else None

    def density_of(
        self,
        part: object,
        value: Tensor,
        seen: Tensor | None,
        mass_rule: PointMassRule | None = None,
    ) -> Tensor:
        """Return the log density of the `seen` part of `value`, in the model's dtype."""
        if not is_distribution(part):
            raise no_density_error(self.method, "this algorithm")
        if seen is not None and self.method == "likelihood" and self.model.may_look:
            self._check_marginal(part, seen)
        if mass_rule is not None and self._is_regular_normal(part):
            result = log_density(part, value, seen)
        elif mass_rule is UNIT_MASS and self.model.may_look and is_delta_at(part, value):
            result = vars(part)["log_density"]  # No graph is built for a gradient of zero.
        else:
            result = log_density(part, value, seen, mass_rule)
            # An invalid Normal gives NaN by itself, wherever it is seen.
            inner = unwrap_independent(part) if seen is None else part
            if type(inner).log_prob is not Normal.log_prob:
                self.model.watch_ranges(self.method, [part], part.batch_shape, drawn=False)
        dtype = self.model.signature.dtype
        return result if result.dtype == dtype else result.to(dtype)

    def _check_marginal(self, part: Distribution, seen: Tensor) -> None:
        """Raise if an event that cannot be marginalised is partly missing.

        The data were checked against the first step's distribution, but a later step's may differ.
        """
        if has_marginals(part):
            return
        base = unwrap(part).base
        by_event = seen.flatten(-min(len(base.event_shape), seen.dim()))
        if (by_event.any(-1) & ~by_event.all(-1)).any():
            raise ModelError(
                f"y is partly missing at step {self.step.t}, where likelihood gives a "
                f"{type(base).__name__}, which cannot be marginalised over the missing part. Use "
                "Independent(...) or a multivariate normal, or make the whole observation NaN."
            )


def no_density_error(method: str, needed_by: str) -> ModelError:
    """Return the error for a method that is a simulator, where its density is needed."""
    return ModelError(
        f"{needed_by} needs the density of {method}, but {method} returns a simulated value. "
        "Return a distribution, or the value of every latent site as it is, or use a method that "
        "only draws from it."
    )
