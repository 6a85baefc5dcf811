"""A traced step, split into a structure that can be compiled and the constants of this run."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..tensors.tree import compact
from .liveness import FILLS, family, live_calls, reads
from .nests import flatten, map_nest
from .private import storage_of, written_by
from .refusals import Unsupported
from .tracing import Call, Trace

aten = torch.ops.aten

FILL = "filled"
_TAKE_NUMBERS = {
    getattr(aten, name + suffix)
    for name in (
        *("add", "sub", "mul", "div", "pow", "remainder", "fmod", "floor_divide", "xlogy"),
        *("eq", "ne", "lt", "le", "gt", "ge", "clamp", "clamp_min", "clamp_max"),
        *("masked_fill", "fill", "normal", "bernoulli"),
    )
    for suffix in ("", "_")
} | {aten.rsub, aten.uniform_, aten.exponential_, aten.cauchy_}
_CHEAP_POWERS = (-2, -1, -0.5, 0.5, 1, 2, 3)


@dataclass(frozen=True)
class Value:
    """An input, or the result of a node."""

    number: int


@dataclass(frozen=True)
class Constant:
    """A tensor that holds for a run: `constants[slot]`, or its `entry`, broadcast to `shape`."""

    slot: int
    entry: int | None
    shape: tuple[int, ...]

    def among(self, constants: Any) -> Tensor:
        """This one, given all."""
        held = constants[self.slot]
        return (held if self.entry is None else held[self.entry]).expand(self.shape)


class Node(NamedTuple):
    """An operation of the step.

    It is `pinned` if its memory is written to in place, and `fresh` if that memory is new. Only
    then are its `strides` kept. `method` is the model's method that was running, if any.
    """

    target: Any
    args: Any
    kwargs: Any
    results: list[Value]
    shapes: list[tuple[int, ...]]
    dtypes: list[torch.dtype]
    detached: bool
    pinned: bool
    fresh: bool
    strides: list[tuple[int, ...]] | None
    method: str | None


class Graph:
    """The operations that lead from `inputs` to the result, with no value of the run in them.

    Attributes:
        inputs: The shape and dtype of each input: the arguments, then one for each rule.
        rules: How the last inputs follow from the step number.
        nodes: The operations, in order.
        outputs: Where each output comes from.
        used: The places of the inputs that are needed.
        constants: This run's tensors. Single numbers share one for each dtype.
    """

    def __init__(self, trace: Trace, inputs: list[Tensor], fuse_fills: bool) -> None:
        calls, outputs = trace.calls, flatten(trace.result)
        self.fuse_fills = fuse_fills
        self.rules = [rule for _, rule in trace.timed]
        inputs = inputs + [tensor for tensor, _ in trace.timed]
        self.inputs = [(tuple(x.shape), x.dtype) for x in inputs]
        self._values = {id(tensor): Value(place) for place, tensor in enumerate(inputs)}
        self._count, self._device = len(inputs), inputs[0].device
        self._known: dict[int, Constant] = {}
        self._slots: list[Any] = []
        self._packs: dict[Any, int] = {}
        calls = live_calls(calls, inputs, outputs, fuse_fills)
        self._tensors = flatten([inputs, [call.result for call in calls]])
        self._varying = set(map(storage_of, self._tensors))
        self._written = {storage_of(x) for c in calls for x in written_by(c.target, c.args)}
        self.nodes = [self._node(call) for call in calls]
        self.outputs = [self._refer(tensor) for tensor in outputs]
        referred = flatten([[node[1:3] for node in self.nodes], self.outputs], Value)
        self.used = sorted({value.number for value in referred if value.number < len(inputs)})
        self.constants = self._slots
        for kind, slot in self._packs.items():
            numbers, plain = self._slots[slot], isinstance(kind, torch.dtype)
            self.constants[slot] = (
                torch.tensor(numbers, dtype=kind, device=self._device)
                if plain
                else torch.stack(numbers)
            )

    def structure(self) -> str:
        """Equal for two graphs if one program serves both."""
        held = [(x.shape, x.dtype) for x in self.constants]
        return repr((self.inputs, self.nodes, self.outputs, held))

    def _node(self, call: Call) -> Node:
        target, args, kwargs = call.target, call.args, call.kwargs
        results = flatten(call.result)
        if family(call) in FILLS:
            value = FILLS[family(call)]
            value = self._number(args[-1], results[0].dtype) if value is None else value
            target, args, kwargs = FILL, (value,), {}
        elif family(call) in _TAKE_NUMBERS and flatten(args):
            args = tuple(self._lifted(call, place) for place in range(len(args)))
        args, kwargs = map_nest(self._refer, (args, kwargs))
        if any(_is_custom(result.grad_fn) for result in results):
            raise Unsupported("the model uses a torch.autograd.Function")
        values = [Value(self._count + place) for place in range(len(results))]
        self._count += len(results)
        self._values.update(zip(map(id, results), values, strict=True))
        pinned = any(storage_of(result) in self._written for result in results)
        return Node(
            target,
            args,
            kwargs,
            values,
            call.shapes,
            [result.dtype for result in results],
            detached=not call.grad_enabled,
            pinned=pinned,
            fresh=set(map(storage_of, results)).isdisjoint(map(storage_of, reads(call))),
            strides=[result.stride() for result in results] if pinned else None,
            method=call.method,
        )

    def _lifted(self, call: Call, place: int) -> Any:
        """A plain number as a constant, so that changing it needs no new program."""
        value = call.args[place]
        if type(value) not in (int, float):
            return value
        if family(call) in (aten.pow, aten.pow_) and place == 1 and value in _CHEAP_POWERS:
            return value
        other = flatten(call.args)[0]
        writes = family(call) in (aten.masked_fill, aten.masked_fill_, aten.fill, aten.fill_)
        return self._number(value, other.dtype if writes else torch.result_type(other, value))

    def _number(self, value: Any, dtype: torch.dtype) -> Constant:
        slot = self._slot(dtype)
        self._slots[slot].append(value)
        return Constant(slot, len(self._slots[slot]) - 1, ())

    def _refer(self, tensor: Tensor) -> Value | Constant:
        if id(tensor) in self._values:
            return self._values[id(tensor)]
        if storage_of(tensor) in self._varying:
            # A Parameter is made from a tensor out of the trace's sight.
            twins = (x for x in self._tensors if id(x) in self._values and x.is_set_to(tensor))
            if not torch.is_grad_enabled() and (twin := next(twins, None)) is not None:
                return self._values[id(twin)]
            raise Unsupported("the model takes a view of a tensor in a way that cannot be followed")
        if tensor.layout != torch.strided:
            raise Unsupported("the model uses a sparse tensor")
        if id(tensor) not in self._known:
            # The gradient of a broadcast tensor belongs to each entry if it is itself a leaf.
            small = tensor if tensor.requires_grad and tensor.is_leaf else compact(tensor)
            if small.numel() == 1:
                constant = self._packed(small.reshape(()).to(self._device), tuple(tensor.shape))
            else:
                constant = Constant(len(self._slots), None, tuple(tensor.shape))
                self._slots.append(small.to(self._device).contiguous())
            self._known[id(tensor)] = constant
        return self._known[id(tensor)]

    def _packed(self, number: Tensor, shape: tuple[int, ...]) -> Constant:
        slot = self._slot((number.dtype, number.requires_grad))
        self._slots[slot].append(number)
        return Constant(slot, len(self._slots[slot]) - 1, shape)

    def _slot(self, kind: Any) -> int:
        if kind not in self._packs:
            self._packs[kind] = len(self._slots)
            self._slots.append([])
        return self._packs[kind]


def _is_custom(grad_fn: Any) -> bool:
    """The backward pass of such a function is not among the traced operations."""
    return isinstance(grad_fn, torch.autograd.function.BackwardCFunction)
