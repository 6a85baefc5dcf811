"""A traced step, split into a structure that can be compiled and the constants of this run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors import Unsupported
from ..nests import flatten, map_nest
from ..torch_compat import storage_of, written_by
from .cache_key import KeyedTrace, family, is_free
from .constants import Argument, Constant, ConstantExtractor, Slots
from .liveness import FILLS, live_calls, tensors_read
from .recorder import Call
from .time_expressions import TimeExpressions

aten = torch.ops.aten

FILL = "filled"
"""The target of a node that makes a tensor of one value."""

DIRICHLET = aten._sample_dirichlet.default
"""PyTorch gives this draw its gradient by a `Function`. The kernel has a gradient of its own."""

_WRITE_NUMBERS = (aten.masked_fill, aten.masked_fill_, aten.fill, aten.fill_)


@dataclass(frozen=True)
class Value:
    """An input, or the result of a node."""

    number: int


class Node(NamedTuple):
    """An operation of the step.

    Attributes:
        target: As in its `Call`, or `FILL`.
        args: Its arguments, with a `Value` or a `Constant` for each tensor and free number.
        kwargs: Likewise.
        results: With `shapes` and `dtypes`, what it returns.
        detached: Whether it ran with autograd off, or cut a gradient off.
        pinned: Whether the memory of a result is written to in place.
        fresh: Whether that memory is new.
        strides: The layout of each result, if it is pinned.
        method: The model's method that was running, if any.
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


@dataclass(frozen=True)
class Graph:
    """The operations that lead from `inputs` to the result, with no value of the run in them.

    Attributes:
        inputs: The shape and dtype of each input: the arguments, then those of the `time_expressions`.
        timetable: How the last inputs follow from the step number.
        nodes: The operations, in order.
        outputs: Where each output comes from.
        constants: This run's tensors. Single numbers share one for each dtype.
        harvest: How to take the `constants` from another trace of this structure.
        origin: The `structure` of the outline that it was made from.
    """

    inputs: list[tuple[tuple[int, ...], torch.dtype]]
    time_expressions: TimeExpressions
    nodes: list[Node]
    outputs: list[Value | Constant]
    constants: list[Tensor]
    extractor: ConstantExtractor
    origin: tuple[object, ...]

    @classmethod
    def of(cls, keyed: KeyedTrace, fuse_fills: bool) -> "Graph":
        """The graph of a trace. See `live_calls` for `fuse_fills`."""
        trace = keyed.trace
        results = flatten(trace.result)
        live = live_calls(trace.calls, trace.inputs, results, fuse_fills)
        builder = _Builder(keyed, [trace.calls[index] for index in live], results)
        nodes = [builder.node(index, trace.calls[index]) for index in live]
        outputs = [builder.refer(tensor) for tensor in results]
        extractor = builder.slots.extractor()
        inputs = [(tuple(x.shape), x.dtype) for x in trace.inputs]
        constants = extractor.constants(keyed)
        return cls(
            inputs, trace.time_expressions, nodes, outputs, constants, extractor, keyed.structure
        )

    def retraced(self, keyed: KeyedTrace, fuse_fills: bool) -> "Graph":
        """`Graph.of(outline)`, which is quick if that differs from this one only in its numbers."""
        if keyed.structure != self.origin or not self.extractor.fits(keyed):
            return Graph.of(keyed, fuse_fills)
        constants = self.extractor.constants(keyed)
        return replace(self, time_expressions=keyed.trace.time_expressions, constants=constants)

    @cached_property
    def used(self) -> list[int]:
        """The places of the inputs that are needed."""
        referred = flatten([[node[1:3] for node in self.nodes], self.outputs], Value)
        return sorted({value.number for value in referred if value.number < len(self.inputs)})

    def structure(self) -> str:
        """Equal for two graphs if one program serves both."""
        held = [(x.shape, x.dtype) for x in self.constants]
        return repr((self.inputs, self.nodes, self.outputs, held))


class _Builder:
    """Numbers the tensors of the live calls, in order."""

    def __init__(self, keyed: KeyedTrace, calls: list[Call], outputs: list[Tensor]) -> None:
        inputs = keyed.trace.inputs
        self._values = {id(tensor): Value(place) for place, tensor in enumerate(inputs)}
        self._count = len(inputs)
        self._tensors = flatten([inputs, [call.result for call in calls]])
        self._varying = set(map(storage_of, self._tensors))
        self._written = {storage_of(x) for c in calls for x in written_by(c.target, c.args)}
        used = flatten([[tensors_read(call) for call in calls], outputs])
        if any(x.layout != torch.strided for x in used):
            raise Unsupported("the model uses a sparse tensor")
        self.slots = Slots(keyed, [x for x in used if storage_of(x) not in self._varying])

    def node(self, index: int, call: Call) -> Node:
        results = flatten(call.result)
        is_in_function = any(_is_custom(result.grad_fn) for result in results)
        if is_in_function and call.target is not DIRICHLET:
            raise Unsupported("the model uses a torch.autograd.Function")
        args: tuple[object, ...]
        if family(call) in FILLS:
            fill = FILLS[family(call)]
            number = Argument(index, len(call.args) - 1) if fill is None else fill
            target, args, kwargs = FILL, (self.slots.number(number, results[0].dtype),), {}
        else:
            target = call.target
            args = tuple(self._argument(call, Argument(index, i)) for i in range(len(call.args)))
            kwargs = map_nest(self.refer, call.kwargs)
        values = [Value(self._count + place) for place in range(len(results))]
        self._count += len(results)
        self._values.update(zip(map(id, results), values, strict=True))
        cuts = call.target is aten.detach.default and call.args[0].requires_grad
        storages = set(map(storage_of, results))
        pinned = not storages.isdisjoint(self._written)
        return Node(
            target,
            args,
            kwargs,
            values,
            call.shapes,
            [result.dtype for result in results],
            detached=cuts or not (call.grad_enabled or is_in_function),
            pinned=pinned,
            fresh=storages.isdisjoint(map(storage_of, tensors_read(call))),
            strides=call.strides if pinned else None,
            method=call.method,
        )

    def refer(self, tensor: Tensor) -> Value | Constant:
        if id(tensor) in self._values:
            return self._values[id(tensor)]
        if storage_of(tensor) not in self._varying:
            return self.slots.tensor(tensor)
        # A Parameter is made from a tensor out of the trace's sight.
        twins = (x for x in self._tensors if id(x) in self._values and x.is_set_to(tensor))
        if not torch.is_grad_enabled() and (twin := next(twins, None)) is not None:
            return self._values[id(twin)]
        raise Unsupported("the model takes a view of a tensor in a way that cannot be followed")

    def _argument(self, call: Call, argument: Argument) -> object:
        """A free number becomes a constant, so that changing it needs no new program."""
        value = call.args[argument.place]
        if type(value) not in (int, float):
            return map_nest(self.refer, value)
        tensors = flatten(call.args)
        if not (tensors and is_free(call, argument.place)):
            self.slots.fix(argument, value)
            return value
        if family(call) in _WRITE_NUMBERS:
            return self.slots.number(argument, tensors[0].dtype)
        return self.slots.number(argument, torch.result_type(tensors[0], value))


def _is_custom(grad_fn: object) -> bool:
    """The backward pass of such a function is not among the traced operations."""
    return isinstance(grad_fn, torch.autograd.function.BackwardCFunction)
