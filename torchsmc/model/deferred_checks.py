"""Witnesses of NaN and of parameters out of range, and what is said of them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Size, Tensor

from ..data.rounding import USE_FLOAT64
from ..data.signature import ModelSignature
from ..distributions.validation import (
    BOUND_TOLERANCE,
    TRIAL_COUNT_BOUND,
    ParameterBound,
    RangeCheck,
    parameter_bounds,
)
from ..errors import ModelError
from ..tensors.checks import warn
from ..tensors.context import is_host
from ..tensors.pytree import unbroadcast
from ..tensors.torch_compat import has_values

CheckValues = dict[str | RangeCheck, Tensor]
"""For each batch member: by method, the largest number that it gave, which is NaN if any was; and
by parameter, the furthest that it went beyond its range."""


class DeferredChecks:
    """The witnesses of one model.

    Raising on a NaN at once would read the device at every step, so each draw and density leaves
    a witness in `check_values`, for the caller to read when it suits.

    Attributes:
        may_look: Whether values may be read at once, to spare a witness of nothing.
        alive: Gives the mask of the particles in hand that have any weight. The parameters of the
            others may be out of range.
    """

    def __init__(self, signature: ModelSignature) -> None:
        self.signature = signature
        self.check_values: CheckValues = {}
        self.may_look = is_host(signature.device) and has_values(torch.empty(0))
        self.nonzero_weight_mask: Callable[[], Tensor] | None = None
        self._warned = False

    def watch_ranges(
        self,
        method: str,
        distributions: Iterable[object],
        shape: Size,
        event: tuple[int, ...] = (),
        drawn: bool = True,
    ) -> None:
        """Keep a witness of each parameter that is out of range, for particles of this shape."""
        for limit in parameter_bounds(distributions, drawn):
            if not (self.may_look and limit.is_satisfied()):
                self.watch_limit(method, limit, shape[: len(shape) - len(event)])

    def watch_limit(self, method: str, limit: ParameterBound, lead: Size) -> None:
        """The same for one bound of one parameter."""
        if limit.batch_dims >= len(lead) and limit.values.shape[: len(lead)] == lead:
            excess, event_dims = limit.excess(), limit.values.dim() - len(lead)
        elif (single := unbroadcast(limit.values)).numel() == 1:
            excess, event_dims = limit._replace(values=single.reshape(())).excess().amax(), 0
        elif not limit.batch_dims:
            excess, event_dims = limit.excess().amax(), 0
        else:
            return  # There is no telling whose values these are.
        excess = (excess.detach() if excess.requires_grad else excess).to(self.signature.dtype)
        if self.nonzero_weight_mask is not None and len(lead) > len(self.signature.batch):
            excess = excess.where(self.nonzero_weight_mask()[(..., *[None] * event_dims)], 0.0)
        self.watch(RangeCheck(method, limit.family, limit.name), excess, event_dims)

    def watch(self, method: str | RangeCheck, values: Tensor, event_dims: int = 0) -> None:
        """Keep a witness of `values`, which broadcast to `(*anything, *batch, *event)`."""
        if not values.is_floating_point():
            return
        batch, dims = self.signature.batch, values.dim()
        check_value = values.detach() if values.requires_grad else values
        if not batch:
            check_value = check_value.amax()
        else:
            reduced = [*range(dims - event_dims - len(batch)), *range(dims - event_dims, dims)]
            check_value = (check_value.amax(reduced) if reduced else check_value).expand(batch)
        self.merge_checks({method: check_value})

    def merge_checks(self, check_values: CheckValues) -> None:
        """Add witnesses that were gathered `separate_checks`."""
        for method, check_value in check_values.items():
            earlier = self.check_values.get(method)
            self.check_values[method] = (
                check_value if earlier is None else earlier.maximum(check_value)
            )

    @contextmanager
    def separate_checks(self) -> Iterator[CheckValues]:
        """Gather the witnesses of a block on their own."""
        outer, self.check_values = self.check_values, {}
        try:
            yield self.check_values
        finally:
            self.check_values = outer

    def run_checks(self, t: int) -> None:
        """Raise if a witness of step `t` saw a NaN, and forget them. This reads the device."""
        check_values, self.check_values = self.check_values, {}
        for key, check_value in check_values.items():
            if not has_values(check_value) or not check_failed(key, check_value).any():
                continue
            if not isinstance(key, RangeCheck):
                raise nan_error(key, t)
            if not self._warned:
                self._warned = True
                warn(out_of_range_message(key, t))


def check_failed(key: str | RangeCheck, check_value: Tensor) -> Tensor:
    """For each batch member, whether a witness shows a fault."""
    return check_value > BOUND_TOLERANCE if isinstance(key, RangeCheck) else check_value.isnan()


def out_of_range_message(key: RangeCheck, t: int) -> str:
    """The warning of a parameter that left its range."""
    if key.name == TRIAL_COUNT_BOUND:
        return (
            f"{key.method} makes a binomial draw from more than 2^24 at step {t}, which float32 "
            f"cannot count one by one. {USE_FLOAT64}"
        )
    cure = "in range, with exp, sigmoid or clamp"
    if key.name == "total_count" and "Negative" not in key.family:
        cure = "whole and not negative, with round and clamp"
    return (
        f"{key.method} gave {key.family} a `{key.name}` outside its range at step {t}, so the "
        f"results from there on are not those of a valid model. Keep it {cure}."
    )


def nan_error(method: str | RangeCheck, t: int) -> Exception:
    """The error for a witness of NaN."""
    return ModelError(
        f"{method} produced NaN at step {t}. Look for a scale, rate or probability out of its "
        "range, an overflow, the log or root of a negative number, or a NaN in inputs."
    )
