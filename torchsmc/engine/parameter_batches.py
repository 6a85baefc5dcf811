"""Turns parameters that have one more leading dimension into a batch of filters."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

import torch
from torch import Size, Tensor

from ..core.backend import Parameters
from ..core.config import FilterLike, copy_with
from ..data.series import Data
from ..data.signature import ModelSignature
from ..model.initial_values import find_batched_initial_values, with_initial_event_dims
from ..tensors.warn import capture_warnings
from .parameter_sources import ParameterSource
from .run import Run

T = TypeVar("T")


@dataclass(frozen=True)
class Batching:
    """How to get a filter and its data from a call's arguments. By default they are used as given.

    Attributes:
        build: Takes parameters, and returns a filter.
        singletons: For each parameter that has the leading dimension, how many to insert after it.
        event_dims: As for `with_initial_event_dims`.
        copies: The size of the leading dimension.
        single: The signature of one filter of the batch, or None if there is no batch.
    """

    build: Callable[[Parameters], FilterLike]
    singletons: dict[str, int] = field(default_factory=dict)
    event_dims: dict[str | None, int] = field(default_factory=dict)
    copies: int = 1
    single: ModelSignature | None = None

    def filter(self, parameters: Parameters) -> FilterLike:
        """Return the filter, whose first batch dimension is the parameters' leading one."""
        padded = {k: parameters[k][:, *[None] * dims] for k, dims in self.singletons.items()}
        pf = self.build(parameters | padded)
        if not self.event_dims:
            return pf
        return copy_with(pf, model=with_initial_event_dims(pf.model, self.event_dims))

    def data(self, data: Data) -> Data:
        """Return the data, repeated for each filter of the batch."""
        return data if self.single is None else data.replicated(self.single, self.copies)


def find_batching(
    source: ParameterSource, parameters: Parameters, data: Data, run_of: Callable[[Batching], Run]
) -> tuple[Batching, Run]:
    """Return the batching for these parameters, and the result of `run_of` for it."""
    extra = {k: x.shape[: x.dim() - source.example[k].dim()] for k, x in parameters.items()}
    leading = {name: tuple(shape) for name, shape in extra.items() if shape}
    if not leading:
        return Batching(source.build), run_of(Batching(source.build))
    copies = next(iter(leading.values()))[0]
    if set(leading.values()) != {(copies,)}:
        found = ", ".join(f"{name!r} has {shape}" for name, shape in leading.items())
        raise ValueError(
            "a batch of params has one more leading dimension than this filter was prepared "
            f"with, of one size, but {found}"
        )

    def filter_at(index: Tensor) -> FilterLike:
        return source.build(parameters | {name: parameters[name][index] for name in leading})

    with capture_warnings(UserWarning):
        single = Run.of(filter_at(torch.tensor(0)), data, thorough=False).signature
    first = data.expanded().to(single.dtype, single.device).step(0)
    indices = torch.arange(copies)
    event_dims = find_batched_initial_values(lambda x: filter_at(x).model, indices, first)

    def attempt(singletons: dict[str, int]) -> tuple[Size, tuple[Batching, Run]]:
        batching = Batching(source.build, singletons, event_dims, copies, single)
        run = run_of(batching)
        return run.signature.batch, (batching, run)

    example = {name: source.example[name] for name in leading}
    return find_singletons(example, Size([copies, *single.batch]), attempt)


def find_singletons(
    example: Parameters, batch: Size, attempt: Callable[[dict[str, int]], tuple[Size, T]]
) -> T:
    """Find how many singleton dimensions each parameter needs after its leading one.

    A parameter that the series share needs a singleton for each of their batch dimensions. One with
    a value for each series has those already. So each choice is tried in turn.

    Args:
        example: The parameters of one filter.
        batch: The number of filters, followed by the batch shape of one.
        attempt: Builds the filters with a choice. Returns their batch shape, and any result.

    Returns:
        The result of the first choice that gives `batch`.
    """
    depth = len(batch) - 1
    choices = [range(depth, max(depth - x.dim(), 0) - 1, -1) for x in example.values()]
    first_error = None
    for choice in itertools.product(*choices):
        try:
            found, result = attempt(dict(zip(example, choice, strict=True)))
        except (ValueError, RuntimeError, TypeError, IndexError) as error:
            first_error = first_error or error
            continue
        if found == batch:
            return result
    raise ValueError(
        "build works for one set of parameters, but must take a batch of them, in a first "
        "dimension that becomes the filter's first batch dimension. Index a vector with "
        f"[..., i], and scale a matrix by value[..., None, None]. {first_error or ''}"
    ) from first_error
