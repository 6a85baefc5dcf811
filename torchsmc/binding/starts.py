"""Known starts that parameters set, as in `{"susceptible": share * population}`.

A tensor in `initial` is all event, but under a sampler it gains the dimensions of a batch.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

from torch import Size, Tensor
from torch.distributions import Distribution, constraints

from ..tensors.tree import by_key
from .probing.trial import attempt


class StartedModel(Protocol):
    """A model, as far as its start goes."""

    def initial(self) -> object:
        """A distribution, a tensor or a dict of them."""


M = TypeVar("M", bound=StartedModel)


class Known(Distribution):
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


def growing_starts(
    model_at: Callable[[Tensor], StartedModel], point: Tensor
) -> dict[str | None, int]:
    """By key, the dimensions of each tensor in `initial()` that has more for a batch of points."""

    def compare() -> dict[str | None, int]:
        one, many = (by_key(model_at(x).initial()) for x in (point[0], point))
        return {
            k: x.dim() for k, x in one.items() if isinstance(x, Tensor) and many[k].dim() > x.dim()
        }

    ranks = attempt(compare)
    return {} if isinstance(ranks, Exception) else ranks


def with_known_starts(model: M, ranks: dict[str | None, int]) -> M:
    """A copy of `model` whose starts have, by key, that many event dimensions."""

    def initial() -> object:
        parts = by_key(model.initial())
        parts = parts | {key: Known(parts[key], rank) for key, rank in ranks.items()}
        return parts.get(None, parts)

    other = copy.copy(model)
    vars(other)["initial"] = initial
    return other
