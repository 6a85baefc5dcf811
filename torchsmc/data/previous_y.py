"""Computes `step.previous_y`: the latest value of each entry of y that was not missing."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ..tensors.pytree import UserState
from ..tensors.shapes import pad_right
from .named_observations import Naming, split_observation
from .signature import ModelSignature

_MAX_GUESSED_SIZE = 32


def carry_forward(y: Tensor, before: Tensor | None) -> Tensor:
    """Return the latest values before each row of `y`, and then those after its last row.

    `before` holds the latest values before the first row. None means zeros.
    """
    first = y.new_zeros(y.shape[1:]) if before is None else before.to(y)
    shape = torch.broadcast_shapes(first.shape, y.shape[1:])
    y = y[:, *[None] * (len(shape) + 1 - y.dim())].expand(-1, *shape)
    values = torch.cat([first.expand(1, *shape), y])
    rows = pad_right(torch.arange(len(values), device=y.device), values.dim())
    return values.gather(0, torch.where(values.isnan(), 0, rows).cummax(0).values)


def as_previous_y(y: Tensor, signature: ModelSignature) -> UserState:
    """Return observations in the form of `step.previous_y`."""
    if signature.observed is not None and len(signature.observed) > 1:
        return split_observation(y, signature)
    return y.long() if signature.labelled else y


def guess_previous_y(y: Tensor | None, naming: Naming | None) -> Iterator[UserState]:
    """Yield zeros in each form that `step.previous_y` may have, the most likely first.

    Only `likelihood` can tell the form, and it may read `previous_y` to do so.
    """
    if naming is not None and naming.shapes is not None:
        parts = dict(zip(naming.names, map(torch.zeros, naming.shapes), strict=True))
        yield parts if len(parts) > 1 else parts[naming.names[0]]
    yield _ZerosByName(())  # Before any tensor, since PyTorch warns if text indexes one.
    if y is not None:
        yield torch.zeros(y.shape[1:])
    yield torch.zeros(())
    for size in range(1, _MAX_GUESSED_SIZE + 1):
        yield _ZerosByName((size,))
        yield torch.zeros(size)


class _ZerosByName(dict[str, Tensor]):
    """Gives zeros of one shape for any name."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape

    def __missing__(self, name: object) -> Tensor:
        if not isinstance(name, str):
            raise KeyError(name)
        return torch.zeros(self._shape)
