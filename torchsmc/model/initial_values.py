"""Known starts that parameters set, as in `{"susceptible": share * population}`.

A tensor in `initial` is all event, but under a sampler it gains the dimensions of a batch.
"""

import copy
from collections.abc import Callable
from typing import Protocol, TypeVar

from torch import Size, Tensor

from ..distributions.density_terms import PointMass
from ..tensors.pytree import as_dict
from .analysis.dry_run import attempt
from .analysis.site_dependencies import Lineage
from .analysis.site_discovery import made_up
from .sites.handler import Boundary, Statement


class StartedModel(Protocol):
    """A model, as far as its start goes."""

    def initial(self) -> object:
        """A distribution, a tensor or a dict of them."""


M = TypeVar("M", bound=StartedModel)


def find_batched_initial_values(
    model_at: Callable[[Tensor], StartedModel], point: Tensor
) -> dict[str | None, int]:
    """By key, the dimensions of each tensor in `initial()` that has more for a batch of points."""

    def compare() -> dict[str | None, int]:
        one, many = (_known_parts(model_at(x)) for x in (point[0], point))
        return {key: x.dim() for key, x in one.items() if many[key].dim() > x.dim()}

    ranks = attempt(compare)
    return {} if isinstance(ranks, Exception) else ranks


def _known_parts(model: StartedModel) -> dict[str | None, Tensor]:
    """The tensors in `initial()` that follow from no site."""
    lineage = Lineage()

    def meet(statement: Statement) -> Tensor | None:
        if statement.distribution is None or statement.observed is not None:
            return None
        value = made_up(statement.distribution, Size(), "initial")
        lineage.mark(value, frozenset({statement.name}))
        return value

    with lineage, Boundary(meet):
        parts = as_dict(model.initial())
    return {k: x for k, x in parts.items() if isinstance(x, Tensor) and not lineage.parents(x)}


def with_initial_event_dims(model: M, ranks: dict[str | None, int]) -> M:
    """A copy of `model` whose starts have, by key, that many event dimensions."""

    def initial() -> object:
        parts = as_dict(model.initial())
        parts = parts | {key: PointMass(parts[key], rank) for key, rank in ranks.items()}
        return parts.get(None, parts)

    other = copy.copy(model)
    vars(other)["initial"] = initial
    return other
