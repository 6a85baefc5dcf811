"""Known initial values that depend on parameters, as in `{"susceptible": share * population}`.

All dimensions of a tensor that `initial` returns count as event dimensions. A sampler builds the
model from a batch of parameters, which adds batch dimensions to such a tensor. These functions tell
the two kinds apart.
"""

import copy
from collections.abc import Callable, Iterator
from typing import TypeVar

from torch import Size, Tensor
from torch.nn import Module

from ..data.step import Step
from ..distributions.density_terms import PointMass
from ..tensors.pytree import as_dict
from .analysis.dry_run import result_or_error
from .analysis.site_dependencies import DependencyTracker
from .analysis.site_discovery import dummy_value
from .initial_call import call_initial
from .sites.handler import SampleStatement, SiteHandler

M = TypeVar("M", bound=Module)


def find_batched_initial_values(
    model_at: Callable[[Tensor], Module], point: Tensor, step: Step
) -> dict[str | None, int]:
    """Find the tensors in `initial()` that gain dimensions when the parameters are a batch.

    Args:
        model_at: Builds the model from one vector of parameters, or from a batch of them.
        point: A batch of parameter vectors.
        step: The first step of the data.

    Returns:
        For the key of each such tensor, its number of event dimensions. The dict is empty if the
            model raises.
    """

    def compare() -> dict[str | None, int]:
        one, many = (_deterministic_parts(model_at(x), step) for x in (point[0], point))
        return {key: x.dim() for key, x in one.items() if many[key].dim() > x.dim()}

    event_dims = result_or_error(compare)
    return {} if isinstance(event_dims, Exception) else event_dims


def readings_as_batches(model: M, step: Step) -> Iterator[M]:
    """Yield copies of `model` that read leading dimensions of its initial values as a batch."""
    parts = result_or_error(lambda: _deterministic_parts(model, step))
    shapes = {} if isinstance(parts, Exception) else {key: x.shape for key, x in parts.items()}
    batches = {shape[: dims + 1] for shape in shapes.values() for dims in range(len(shape))}
    for batch in sorted(batches, key=lambda batch: (len(batch), batch)):
        batched = {key: x for key, x in shapes.items() if x[: len(batch)] == batch}
        yield with_initial_event_dims(model, {k: len(x) - len(batch) for k, x in batched.items()})


def _deterministic_parts(model: Module, step: Step) -> dict[str | None, Tensor]:
    """Return the tensors in `initial()` that depend on no site."""
    tracker = DependencyTracker()

    def handle_site(statement: SampleStatement) -> Tensor | None:
        if statement.distribution is None or statement.observed is not None:
            return None
        value = dummy_value(statement.distribution, Size(), "initial")
        tracker.mark(value, frozenset({statement.name}))
        return value

    with tracker.recorder, SiteHandler(handle_site):
        parts = as_dict(call_initial(model, step))
    return {k: x for k, x in parts.items() if isinstance(x, Tensor) and not tracker.parents(x)}


def with_initial_event_dims(model: M, event_dims: dict[str | None, int]) -> M:
    """Return a copy of `model` whose initial values have these numbers of event dimensions."""

    def initial(step: Step) -> object:
        parts = as_dict(call_initial(model, step))
        parts = parts | {key: PointMass(parts[key], dims) for key, dims in event_dims.items()}
        return parts.get(None, parts)

    other = copy.copy(model)
    vars(other)["initial"] = initial
    return other
