"""Computes the cache key of a trace in one pass: its structure, without its numeric values."""

from types import CodeType
from typing import NamedTuple

import torch
from torch import Tensor

from ...tensors.pytree import find_instances, map_instances
from ...tensors.torch_compat import has_values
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
    """A trace with its cache key.

    Attributes:
        structure: Equal for two traces that ran the same operations on tensors of the same
            shapes, strides and dtypes.
        tensors: Every tensor of the trace, in an order that the structure decides.
        zeros: The number of nonzero entries in each captured tensor and Python number.
        captured: The tensors that the function used, but neither made nor was given.
        code: The user's code that ran, if the trace was validated against a plain call.
    """

    trace: Trace
    structure: tuple[object, ...]
    tensors: list[Tensor]
    zeros: tuple[int, ...]
    captured: list[Tensor]
    code: frozenset[CodeType] = frozenset()


def overload_packet(call: Call) -> object:
    """Return the operation of a call, without its overload."""
    return getattr(call.target, "overloadpacket", call.target)


def is_liftable(call: Call, position: int) -> bool:
    """Return whether an argument is a Python number that a program can take as an input."""
    if type(call.args[position]) not in (int, float):
        return False
    operation = overload_packet(call)
    if operation in (aten.pow, aten.pow_) and position == 1:
        return call.args[position] not in _CHEAP_POWERS
    return operation in _TAKE_NUMBERS or operation in _FILL_WITH_NUMBERS


def key_trace(trace: Trace) -> KeyedTrace:
    """Return a trace with its cache key.

    The key omits the numbers that a program takes as inputs. It omits other floats too, since most
    of them only go into constants. `ConstantExtractor.fits` checks those that remain in the graph.
    """
    key: list[object] = []
    tensors: list[Tensor] = []
    zeros: list[int] = []
    captured: list[Tensor] = []
    positions: dict[int, int] = {}
    first_in_storage: dict[int, Tensor] = {}

    def register(x: Tensor) -> Tensor:
        """Number a tensor, and return the first tensor that was seen in the same storage."""
        positions[id(x)] = len(tensors)
        tensors.append(x)
        strides = x.stride() if x.layout == torch.strided else None
        key.extend((x.shape, strides, x.dtype, x.requires_grad))
        return first_in_storage.setdefault(storage_of(x), x)

    def describe(x: object) -> None:
        if id(x) in positions:
            key.append((positions[id(x)],))
        elif isinstance(x, Tensor):
            first = register(x)
            key.append(x.device)
            if first is not x:
                key.append((positions[id(first)], x.storage_offset() - first.storage_offset()))
            zeros.append(_count_nonzero(x))
            captured.append(x)
        elif isinstance(x, list | tuple):
            key.append((type(x), len(x)))
            for item in x:
                describe(item)
        else:
            key.extend((type(x), x))

    for x in trace.inputs:
        register(x)
    for call in trace.calls:
        key.extend((call.target, call.method, call.grad_enabled))
        for position, x in enumerate(call.args):
            if (known := positions.get(id(x))) is not None:  # The usual case, made quick.
                key.append((known,))
            elif is_liftable(call, position) or (type(x) is float and x not in _CHEAP_POWERS):
                key.append(type(x))
                zeros.append(x != 0)
            else:
                describe(x)
        if call.kwargs:
            describe(list(call.kwargs.items()))
        for x in [call.result] if type(call.result) is Tensor else find_instances(call.result):
            register(x)
    describe(find_instances(trace.result))
    key.append(repr(map_instances(lambda _: None, trace.result)))
    return KeyedTrace(trace, tuple(key), tensors, tuple(zeros), captured)


def _count_nonzero(x: Tensor) -> int:
    if not x.is_cpu or x.layout != torch.strided or not has_values(x):
        return 0
    return x.item() != 0 if x.numel() == 1 else int(x.count_nonzero())
