"""The adapter through which a trace calls the model."""

from contextlib import AbstractContextManager, nullcontext
from itertools import count
from typing import NamedTuple

from torch import Size, Tensor

from ...data.signature import ModelSignature
from ...distributions.validation import ParameterBound, RangeCheck
from ...model.adapter import BoundModel
from ...model.base import StateSpaceModel
from ...model.deferred_checks import CheckValues
from ...model.method_output import MethodOutput
from ...tensors.pytree import State
from ...tensors.rng_streams import rng_state_bytes
from .tracer import set_current_method, unrecorded


class TracedModel(BoundModel):
    """A `BoundModel` that reads no value on the host, and keeps check values for each particle."""

    def __init__(self, model: StateSpaceModel, signature: ModelSignature, shape: Size) -> None:
        super().__init__(model, signature)
        self.distributions: list[object] = []
        self._dims = len(shape)
        self._numbers = count()

    def sparing(self, *_: object) -> AbstractContextManager[None]:
        """Do nothing: the IR's derivatives already ignore values that are not used."""
        return nullcontext()

    def _has_readable_values(self) -> bool:
        return False

    def _rng_state(self) -> object:
        """Read the state outside the trace, which would take it for a tensor of the model's."""
        return unrecorded(rng_state_bytes, self.signature.device)

    def _call_at_step(self, method: str, x: State | None, *arguments: object) -> MethodOutput:
        set_current_method(method)
        distribution = super()._call_at_step(method, x, *arguments)
        if method in ("transition", "likelihood"):
            self.distributions.append(distribution.parts)
        return distribution

    def merge_checks(self, check_values: CheckValues) -> None:
        for key, check_value in check_values.items():
            check = key if isinstance(key, CheckKey) else CheckKey(key, next(self._numbers))
            self.check_values[check] = check_value  # type: ignore[index]

    def watch_limit(self, method: str, limit: ParameterBound, lead: Size) -> None:
        """Defer a range check, on the parameter itself where possible, to keep the trace short."""
        is_plain = not isinstance(limit.bound, Tensor) and limit.sign * limit.bound >= 0
        is_per_particle = limit.values.shape == lead and len(lead) == self._dims == limit.batch_dims
        if not (is_plain and is_per_particle):
            return super().watch_limit(method, limit, lead)
        key = RangeCheck(method, limit.family, limit.name)
        check = CheckKey(key, next(self._numbers), limit.sign, float(limit.bound))
        self.merge_checks({check: limit.values})  # type: ignore[dict-item]

    def watch(self, method: str | RangeCheck, values: Tensor, event_dims: int = 0) -> None:
        if values.is_floating_point():
            dims = values.dim()
            reduced = [*range(dims - event_dims - self._dims), *range(dims - event_dims, dims)]
            self.merge_checks({method: values.amax(reduced) if reduced else values})


class CheckKey(NamedTuple):
    """The key of one deferred check in a trace.

    Attributes:
        key: The method whose output is checked for NaN, or the range check.
        number: A serial number, which keeps checks with the same `key` apart.
        sign: 1 if a range check fails above `bound`, and -1 if it fails below.
    """

    key: str | RangeCheck
    number: int
    sign: int = 1
    bound: float = 0
