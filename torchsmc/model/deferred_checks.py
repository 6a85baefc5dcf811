"""Deferred checks for NaN and for parameters out of range, and their messages."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Size, Tensor

from ..data.rounding import USE_FLOAT64
from ..data.signature import ModelSignature
from ..distributions.masked_draws import MaskedDraws
from ..distributions.validation import (
    BOUND_TOLERANCE,
    POINT_MASS_BOUND,
    TRIAL_COUNT_BOUND,
    ParameterBound,
    RangeCheck,
    parameter_bounds,
)
from ..errors import ModelError
from ..tensors.checks import has_nan
from ..tensors.context import is_host
from ..tensors.shapes import unbroadcast
from ..tensors.torch_compat import has_values
from ..tensors.warn import WarningLog

CheckValues = dict[str | RangeCheck, Tensor]
"""The check values gathered so far, each with one number per batch element.

Under a method's name is the maximum of its results, which is NaN if any result was. Under a
`RangeCheck` is the largest amount by which the parameter exceeded its range.
"""


class DeferredChecks:
    """Gathers the check values of one model, to be examined later.

    Raising on a NaN at once would synchronise with the device at every step. So each draw and
    density is reduced to a check value, which the caller reads when convenient.

    Attributes:
        check_values: The values gathered so far.
        may_look: Whether tensors may be read on the host at once. A check that passes then needs
            no check value.
        masks_draws: Whether a draw with invalid parameters counts as a NaN of its batch element.
            Otherwise PyTorch raises, for the whole batch.
        nonzero_weight_mask: Returns the mask of the current particles whose weight is not zero. The
            parameters of the other particles may be out of range.
        proposal_scores: If this is a list, the score-function terms of a proposal's draws are
            appended to it, each with its step, and are not added to the weights.
    """

    def __init__(self, signature: ModelSignature) -> None:
        self.signature = signature
        self.check_values: CheckValues = {}
        self.may_look = is_host(signature.device) and self._has_readable_values()
        self.masks_draws = not is_host(signature.device)
        self.nonzero_weight_mask: Callable[[], Tensor] | None = None
        self.proposal_scores: list[tuple[int, Tensor]] | None = None
        self._warned = WarningLog()

    def _has_readable_values(self) -> bool:
        """Return whether new tensors hold values, and no tracer would take those for constants."""
        return has_values(torch.empty(0)) and not torch.jit.is_tracing()

    def watch_ranges(
        self, method: str, distributions: Iterable[object], shape: Size, drawn: bool = True
    ) -> None:
        """Register range checks of the parameters of `distributions`, for particles of `shape`."""
        for bound in parameter_bounds(distributions, drawn):
            if not (self.may_look and bound.is_satisfied()):
                self.watch_limit(method, bound, shape)

    def watch_limit(self, method: str, bound: ParameterBound, leading_shape: Size) -> None:
        """Register the check of one bound of one parameter."""
        if (
            bound.batch_dims >= len(leading_shape)
            and bound.values.shape[: len(leading_shape)] == leading_shape
        ):
            excess, event_dims = bound.excess(), bound.values.dim() - len(leading_shape)
        elif (single := unbroadcast(bound.values)).numel() == 1:
            excess, event_dims = bound._replace(values=single.reshape(())).excess().amax(), 0
        elif not bound.batch_dims:
            excess, event_dims = bound.excess().amax(), 0
        else:
            return  # The values cannot be matched to particles.
        excess = (excess.detach() if excess.requires_grad else excess).to(self.signature.dtype)
        if self.nonzero_weight_mask is not None and len(leading_shape) > len(self.signature.batch):
            excess = excess.where(self.nonzero_weight_mask()[(..., *[None] * event_dims)], 0.0)
        self.watch(RangeCheck(method, bound.family, bound.name), excess, event_dims)

    def watch(self, method: str | RangeCheck, values: Tensor, event_dims: int = 0) -> None:
        """Register a check of `values`, which broadcast to `(*anything, *batch, *event)`."""
        if not values.is_floating_point():
            return
        if not self.may_look or isinstance(method, RangeCheck) or has_nan(values):
            self.keep_maximum(method, values, event_dims)

    def keep_maximum(self, key: str | RangeCheck, values: Tensor, event_dims: int = 0) -> None:
        """Add each batch element's largest value to the check values."""
        batch, dims = self.signature.batch, values.dim()
        check_value = values.detach() if values.requires_grad else values
        if not batch:
            check_value = check_value.amax()
        else:
            reduced = [*range(dims - event_dims - len(batch)), *range(dims - event_dims, dims)]
            check_value = (check_value.amax(reduced) if reduced else check_value).expand(batch)
        self.merge_checks({key: check_value})

    @contextmanager
    def masking_draws(
        self, method: str, leading_shape: Size, matches_entries: bool = True
    ) -> Iterator[MaskedDraws]:
        """Enter `MaskedDraws`, and register its masks as NaNs that `method` produced."""
        with MaskedDraws(leading_shape, self.may_look, matches_entries) as draws:
            yield draws
        for invalid in draws.invalid:
            self.watch(method, torch.where(invalid, torch.nan, 0.0).to(self.signature.dtype))

    def merge_checks(self, check_values: CheckValues) -> None:
        """Add check values, such as those that `separate_checks` gathered."""
        for key, value in check_values.items():
            earlier = self.check_values.get(key)
            self.check_values[key] = value if earlier is None else earlier.maximum(value)

    @contextmanager
    def separate_checks(self) -> Iterator[CheckValues]:
        """Gather the check values of a `with` block in a dict of their own, which is yielded."""
        outer, self.check_values = self.check_values, {}
        try:
            yield self.check_values
        finally:
            self.check_values = outer

    def failed_elements(self) -> Tensor:
        """Return a mask of the batch elements for which any check so far has failed."""
        failed = torch.zeros(self.signature.batch, dtype=torch.bool, device=self.signature.device)
        for key, check_value in self.check_values.items():
            failed = failed | check_failed(key, check_value)
        return failed

    def run_checks(self, by_step: Iterable[tuple[int, CheckValues]]) -> None:
        """Examine the check values of some steps, each given with its number.

        A NaN raises. A parameter out of range warns, once for each instance. The device is read
        once, for all the steps.
        """
        checks = [(t, key, value) for t, values in by_step for key, value in values.items()]
        if not checks or not has_values(checks[0][2]):
            return
        failures = torch.stack([check_failed(key, value).any() for _, key, value in checks])
        for (t, key, _), has_failed in zip(checks, failures.tolist(), strict=True):
            if has_failed and isinstance(key, RangeCheck):
                self._warned.warn_once(RangeCheck, out_of_range_message(key, t))
            elif has_failed:
                raise nan_error(key, t)


def check_failed(key: str | RangeCheck, check_value: Tensor) -> Tensor:
    """Return, for each batch element, whether the check failed."""
    return check_value > BOUND_TOLERANCE if isinstance(key, RangeCheck) else check_value.isnan()


def out_of_range_message(key: RangeCheck, t: int) -> str:
    """Return the message for a parameter that left its range at step `t`."""
    if key.name == TRIAL_COUNT_BOUND:
        return (
            f"{key.method} makes a binomial draw from more than 2^24 at step {t}, which float32 "
            f"cannot count one by one. {USE_FLOAT64}"
        )
    if key.name == POINT_MASS_BOUND:
        return (
            f"{key.method} has a point mass, such as a scale of zero, at step {t}, where the model "
            "has a density. It cannot propose the other states, so the results from there on are "
            "biased. Give it noise wherever the model has noise."
        )
    advice = "in range, with exp, sigmoid or clamp"
    if key.name == "total_count" and "Negative" not in key.family:
        advice = "whole and not negative, with round and clamp"
    return (
        f"{key.method} gave {key.family} a `{key.name}` outside its range at step {t}, so the "
        f"results from there on are not those of a valid model. Keep it {advice}."
    )


def nan_error(method: str | RangeCheck, t: int) -> Exception:
    """Return the error for a NaN that `method` produced at step `t`."""
    return ModelError(
        f"{method} produced NaN at step {t}. Look for a scale, rate or probability out of its "
        "range, a singular covariance, an overflow, the log or root of a negative number, or a NaN "
        "in inputs."
    )
