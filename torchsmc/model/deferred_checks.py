"""Witnesses of NaN and of parameters out of range, and what is said of them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Size, Tensor

from ..data.rounding import USE_FLOAT64
from ..data.signature import Layout
from ..distributions.validation import SLACK, TOO_MANY, Limit, Range, limits_of
from ..errors import ModelError
from ..tensors.checks import warn
from ..tensors.context import is_host
from ..tensors.pytree import compact
from ..tensors.torch_compat import has_values

Witnesses = dict[str | Range, Tensor]
"""For each batch member: by method, the largest number that it gave, which is NaN if any was; and
by parameter, the furthest that it went beyond its range."""


class Witnessed:
    """The witnesses of one model.

    Raising on a NaN at once would read the device at every step, so each draw and density leaves
    a witness in `witnesses`, for the caller to read when it suits.

    Attributes:
        may_look: Whether values may be read at once, to spare a witness of nothing.
        alive: Gives the mask of the particles in hand that have any weight. The parameters of the
            others may be out of range.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.witnesses: Witnesses = {}
        self.may_look = is_host(layout.device) and has_values(torch.empty(0))
        self.alive: Callable[[], Tensor] | None = None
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
        for limit in limits_of(distributions, drawn):
            if not (self.may_look and limit.is_kept()):
                self.watch_limit(method, limit, shape[: len(shape) - len(event)])

    def watch_limit(self, method: str, limit: Limit, lead: Size) -> None:
        """The same for one bound of one parameter."""
        if limit.batch_dims >= len(lead) and limit.values.shape[: len(lead)] == lead:
            excess, event_dims = limit.excess(), limit.values.dim() - len(lead)
        elif (single := compact(limit.values)).numel() == 1:
            excess, event_dims = limit._replace(values=single.reshape(())).excess().amax(), 0
        elif not limit.batch_dims:
            excess, event_dims = limit.excess().amax(), 0
        else:
            return  # There is no telling whose values these are.
        excess = (excess.detach() if excess.requires_grad else excess).to(self.layout.dtype)
        if self.alive is not None and len(lead) > len(self.layout.batch):
            excess = excess.where(self.alive()[(..., *[None] * event_dims)], 0.0)
        self.watch(Range(method, limit.family, limit.name), excess, event_dims)

    def watch(self, method: str | Range, values: Tensor, event_dims: int = 0) -> None:
        """Keep a witness of `values`, which broadcast to `(*anything, *batch, *event)`."""
        if not values.is_floating_point():
            return
        batch, dims = self.layout.batch, values.dim()
        witness = values.detach() if values.requires_grad else values
        if not batch:
            witness = witness.amax()
        else:
            reduced = [*range(dims - event_dims - len(batch)), *range(dims - event_dims, dims)]
            witness = (witness.amax(reduced) if reduced else witness).expand(batch)
        self.merge({method: witness})

    def merge(self, witnesses: Witnesses) -> None:
        """Add witnesses that were gathered `apart`."""
        for method, witness in witnesses.items():
            earlier = self.witnesses.get(method)
            self.witnesses[method] = witness if earlier is None else earlier.maximum(witness)

    @contextmanager
    def apart(self) -> Iterator[Witnesses]:
        """Gather the witnesses of a block on their own."""
        outer, self.witnesses = self.witnesses, {}
        try:
            yield self.witnesses
        finally:
            self.witnesses = outer

    def check(self, t: int) -> None:
        """Raise if a witness of step `t` saw a NaN, and forget them. This reads the device."""
        witnesses, self.witnesses = self.witnesses, {}
        for key, witness in witnesses.items():
            if not has_values(witness) or not is_fault(key, witness).any():
                continue
            if not isinstance(key, Range):
                raise nan_error(key, t)
            if not self._warned:
                self._warned = True
                warn(out_of_range(key, t))


def is_fault(key: str | Range, witness: Tensor) -> Tensor:
    """For each batch member, whether a witness shows a fault."""
    return witness > SLACK if isinstance(key, Range) else witness.isnan()


def out_of_range(key: Range, t: int) -> str:
    """The warning of a parameter that left its range."""
    if key.name == TOO_MANY:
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


def nan_error(method: str | Range, t: int) -> Exception:
    """The error for a witness of NaN."""
    return ModelError(
        f"{method} produced NaN at step {t}. Look for a scale, rate or probability out of its "
        "range, an overflow, the log or root of a negative number, or a NaN in inputs."
    )
