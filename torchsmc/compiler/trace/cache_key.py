"""Tells in one pass which structure a trace has, whatever its numbers."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.torch_compat import has_values
from ..nests import describe_tree, flatten
from ..torch_compat import storage_of
from .recorder import Call
from .tracer import Trace

aten = torch.ops.aten

_TAKE_NUMBERS = {
    getattr(aten, name + suffix)
    for name in (
        *("add", "sub", "mul", "div", "pow", "remainder", "fmod", "floor_divide", "xlogy"),
        *("eq", "ne", "lt", "le", "gt", "ge", "clamp", "clamp_min", "clamp_max"),
        *("masked_fill", "fill", "normal", "bernoulli"),
    )
    for suffix in ("", "_")
} | {aten.rsub, aten.uniform_, aten.exponential_, aten.cauchy_}
_FILL_WITH_NUMBERS = {aten.full, aten.full_like, aten.new_full, aten.scalar_tensor}
_CHEAP_POWERS = (-2, -1, -0.5, 0.5, 1, 2, 3)


class KeyedTrace(NamedTuple):
    """A trace, with its structure apart from its numbers.

    Attributes:
        structure: Equal for two traces that did the same to tensors of the same kinds.
        tensors: Every tensor of the trace, in an order that the structure decides.
        zeros: How many numbers are not zero in each tensor or plain number from outside.
    """

    trace: Trace
    structure: tuple[object, ...]
    tensors: list[Tensor]
    zeros: tuple[int, ...]


def family(call: Call) -> object:
    """The operation of a call, whatever its overload."""
    return getattr(call.target, "overloadpacket", call.target)


def is_free(call: Call, place: int) -> bool:
    """Whether a call's argument is a plain number that a program can take as an input."""
    if type(call.args[place]) not in (int, float):
        return False
    operation = family(call)
    if operation in (aten.pow, aten.pow_) and place == 1:
        return call.args[place] not in _CHEAP_POWERS
    return operation in _TAKE_NUMBERS or operation in _FILL_WITH_NUMBERS


def outline_of(trace: Trace) -> KeyedTrace:
    """A float that is not free is left out too: most only go into constants. See `Harvest.fits`."""
    marks: list[object] = []
    tensors: list[Tensor] = []
    zeros: list[int] = []
    places: dict[int, int] = {}
    first_in_storage: dict[int, Tensor] = {}

    def add(x: Tensor) -> Tensor:
        """Returns the first tensor that was seen in its memory."""
        places[id(x)] = len(tensors)
        tensors.append(x)
        strides = x.stride() if x.layout == torch.strided else None
        marks.extend((x.shape, strides, x.dtype, x.requires_grad))
        return first_in_storage.setdefault(storage_of(x), x)

    def mark(x: object) -> None:
        if id(x) in places:
            marks.append((places[id(x)],))
        elif isinstance(x, Tensor):
            first = add(x)
            marks.append(x.device)
            if first is not x:
                marks.append((places[id(first)], x.storage_offset() - first.storage_offset()))
            zeros.append(_count_nonzero(x))
        elif isinstance(x, list | tuple):
            marks.append((type(x), len(x)))
            for item in x:
                mark(item)
        else:
            marks.extend((type(x), x))

    for x in trace.inputs:
        add(x)
    for call in trace.calls:
        marks.extend((call.target, call.method, call.grad_enabled))
        for place, x in enumerate(call.args):
            if is_free(call, place) or (type(x) is float and x not in _CHEAP_POWERS):
                marks.append(type(x))
                zeros.append(x != 0)
            else:
                mark(x)
        if call.kwargs:
            mark(list(call.kwargs.items()))
        for x in [call.result] if type(call.result) is Tensor else flatten(call.result):
            add(x)
    mark(flatten(trace.result))
    marks.append(describe_tree(trace.result))
    return KeyedTrace(trace, tuple(marks), tensors, tuple(zeros))


def _count_nonzero(x: Tensor) -> int:
    if not x.is_cpu or x.layout != torch.strided or not has_values(x):
        return 0
    return x.item() != 0 if x.numel() == 1 else int(x.count_nonzero())
