"""Nested arguments as a flat list of tensors, and back."""

from collections.abc import Callable, Iterable
from types import UnionType
from typing import Any

import torch
from torch import Tensor

_PLAIN = frozenset({int, float, bool, str, type(None), torch.dtype, torch.device, torch.layout})


def map_nest(
    function: Callable[[Any], object], nest: object, kind: type | UnionType = Tensor
) -> Any:
    """Apply `function` to each `kind` inside tuples, lists and dicts. The rest stays as it is."""
    if type(nest) in _PLAIN:
        return nest
    if isinstance(nest, kind):
        return function(nest)
    if isinstance(nest, dict):
        return {key: map_nest(function, value, kind) for key, value in nest.items()}
    if isinstance(nest, list):
        return [map_nest(function, item, kind) for item in nest]
    if isinstance(nest, tuple):
        return getattr(nest, "_make", tuple)([map_nest(function, item, kind) for item in nest])
    return nest


def flatten(nest: object, kind: type | UnionType = Tensor) -> list[Any]:
    """Each `kind` inside `nest`, in the order that `map_nest` visits them."""
    found, pending = [], [nest]
    while pending:
        item = pending.pop()
        if type(item) in _PLAIN:
            continue
        if isinstance(item, kind):
            found.append(item)
        elif isinstance(item, (tuple, list)):
            pending += item
        elif isinstance(item, dict):
            pending += item.values()
    return found[::-1]


def refill(nest: object, tensors: Iterable[object], kind: type | UnionType = Tensor) -> Any:
    """`nest` with its tensors replaced by these."""
    supply = iter(tensors)
    return map_nest(lambda _: next(supply), nest, kind)


def describe_tree(nest: object) -> str:
    """Everything about `nest` but the values of its tensors."""
    return repr(map_nest(lambda x: (tuple(x.shape), x.dtype, x.device, x.requires_grad), nest))


def reversed_dims(tensor: Tensor) -> Tensor:
    """The view with the dimensions in the opposite order."""
    return tensor.permute(*reversed(range(tensor.dim()))) if tensor.dim() > 1 else tensor
