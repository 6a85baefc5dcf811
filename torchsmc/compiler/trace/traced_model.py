"""The model as a trace calls it."""

from contextlib import AbstractContextManager, nullcontext
from itertools import count
from typing import NamedTuple

from torch import Size, Tensor

from ...data.signature import Layout
from ...distributions.validation import Limit, Range
from ...model.adapter import BoundModel
from ...model.base import StateSpaceModel
from ...model.deferred_checks import Witnesses
from ...model.method_output import Law
from ...tensors.pytree import State
from .tracer import entering


class Watched(BoundModel):
    """Its witnesses are not reduced over the particles, and it reads no value."""

    def __init__(self, model: StateSpaceModel, layout: Layout, shape: Size) -> None:
        super().__init__(model, layout)
        self.may_look = False
        self.laws: list[object] = []
        self._dims = len(shape)
        self._numbers = count()

    def sparing(self, *_: object) -> AbstractContextManager[None]:
        """The kernel's own derivatives leave out what is not used."""
        return nullcontext()

    def _law(self, method: str, x: State, *arguments: object) -> Law:
        entering(method)
        law = super()._law(method, x, *arguments)
        if method in ("transition", "likelihood"):
            self.laws.append(law.parts)
        return law

    def merge(self, witnesses: Witnesses) -> None:
        for key, witness in witnesses.items():
            mark = key if isinstance(key, Mark) else Mark(key, next(self._numbers))
            self.witnesses[mark] = witness  # type: ignore[index]

    def watch_limit(self, method: str, limit: Limit, lead: Size) -> None:
        """A parameter is its own witness where it can be, which keeps the trace short."""
        is_plain = not isinstance(limit.bound, Tensor) and limit.sign * limit.bound >= 0
        is_whole = limit.values.shape == lead and len(lead) == self._dims == limit.batch_dims
        if not (is_plain and is_whole):
            return super().watch_limit(method, limit, lead)
        key = Range(method, limit.family, limit.name)
        self.merge({Mark(key, next(self._numbers), limit.sign, float(limit.bound)): limit.values})  # type: ignore[dict-item]

    def watch(self, method: str | Range, values: Tensor, event_dims: int = 0) -> None:
        if values.is_floating_point():
            dims = values.dim()
            reduced = [*range(dims - event_dims - self._dims), *range(dims - event_dims, dims)]
            self.merge({method: values.amax(reduced) if reduced else values})


class Mark(NamedTuple):
    """The key of one witness of a trace. A `Range` is broken if `sign` times it passes `bound`."""

    key: str | Range
    number: int
    sign: int = 1
    bound: float = 0
