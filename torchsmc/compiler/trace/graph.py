"""Reduces a trace to a graph: a structure that can be compiled, and the constants of this run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...tensors.pytree import find_instances, map_instances
from ..errors import Unsupported
from ..torch_compat import storage_of, written_by
from .cache_key import KeyedTrace, is_liftable, overload_packet
from .constants import Argument, Constant, ConstantExtractor, SlotAllocator
from .liveness import FILLS, live_calls, tensors_read
from .recorder import Call
from .time_expressions import TimeExpressions

aten = torch.ops.aten

FILL = "filled"
"""The target of a node that fills a new tensor with one value."""

DIRICHLET = aten._sample_dirichlet.default
"""The only operation allowed in an `autograd.Function`, as the IR has a gradient for it."""

_WRITE_NUMBERS = (aten.masked_fill, aten.masked_fill_, aten.fill, aten.fill_)


@dataclass(frozen=True)
class Value:
    """A reference to an input of the graph or to the result of a node."""

    number: int


class Node(NamedTuple):
    """An operation of the step.

    Attributes:
        target: The target of its `Call`, or `FILL`.
        args: Its arguments, with a `Value` or a `Constant` for each tensor and lifted number.
        kwargs: Its keyword arguments, in the same form.
        results: The tensors that it returns, whose `shapes` and `dtypes` follow.
        detached: Whether it ran with autograd off, or is a `detach` that stops a gradient.
        pinned: Whether some operation writes in place to the memory of a result.
        fresh: Whether the results have new memory, unlike a view or an in-place operation.
        strides: The strides of each result, if it is pinned.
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
    """The operations that lead from a step's inputs to its result. No node holds a tensor.

    Attributes:
        inputs: The shape and dtype of each input: the arguments, then the functions of `step.t`.
        time_expressions: How the last inputs are computed from `step.t`.
        nodes: The operations, in order.
        outputs: Where each output comes from.
        constants: This run's constant tensors. Scalars share one tensor for each dtype.
        extractor: Extracts the `constants` from another trace of this structure.
        origin: The `structure` of the trace that the graph was made from.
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
        """Build the graph of a trace. See `live_calls` for `fuse_fills`."""
        trace = keyed.trace
        results = find_instances(trace.result)
        live = live_calls(trace.calls, trace.inputs, results, fuse_fills)
        builder = _GraphBuilder(keyed, [trace.calls[index] for index in live], results)
        nodes = [builder.node(index, trace.calls[index]) for index in live]
        outputs = [builder.refer(tensor) for tensor in results]
        extractor = builder.slots.extractor()
        inputs = [(tuple(x.shape), x.dtype) for x in trace.inputs]
        constants = extractor.constants(keyed)
        return cls(
            inputs, trace.time_expressions, nodes, outputs, constants, extractor, keyed.structure
        )

    def retraced(self, keyed: KeyedTrace, fuse_fills: bool) -> "Graph":
        """Return `Graph.of(keyed)`, reusing this graph if only the constants differ."""
        if keyed.structure != self.origin or not self.extractor.fits(keyed):
            return Graph.of(keyed, fuse_fills)
        constants = self.extractor.constants(keyed)
        return replace(self, time_expressions=keyed.trace.time_expressions, constants=constants)

    @cached_property
    def used(self) -> list[int]:
        """The indices of the inputs that some node or output uses."""
        referred = find_instances(
            [[(node.args, node.kwargs) for node in self.nodes], self.outputs], Value
        )
        return sorted({value.number for value in referred if value.number < len(self.inputs)})

    def structure(self) -> str:
        """Return a key that is equal for two graphs if one program serves both."""
        held = [(x.shape, x.dtype) for x in self.constants]
        return repr((self.inputs, self.nodes, self.outputs, held))


class _GraphBuilder:
    """Turns the live calls into nodes, and numbers their tensors in order."""

    def __init__(self, keyed: KeyedTrace, calls: list[Call], outputs: list[Tensor]) -> None:
        inputs = keyed.trace.inputs
        self._values = {id(tensor): Value(position) for position, tensor in enumerate(inputs)}
        self._count = len(inputs)
        self._tensors = find_instances([inputs, [call.result for call in calls]])
        self._varying = set(map(storage_of, self._tensors))
        self._written = {storage_of(x) for c in calls for x in written_by(c.target, c.args)}
        used = find_instances([[tensors_read(call) for call in calls], outputs])
        if any(x.layout != torch.strided for x in used):
            raise Unsupported("the model uses a sparse tensor")
        self.slots = SlotAllocator(keyed, [x for x in used if storage_of(x) not in self._varying])

    def node(self, index: int, call: Call) -> Node:
        results = find_instances(call.result)
        is_in_function = any(_is_custom(result.grad_fn) for result in results)
        if is_in_function and call.target is not DIRICHLET:
            raise Unsupported("the model uses a torch.autograd.Function")
        args: tuple[object, ...]
        if overload_packet(call) in FILLS:
            fill = FILLS[overload_packet(call)]
            number = Argument(index, len(call.args) - 1) if fill is None else fill
            target, args, kwargs = FILL, (self.slots.number(number, results[0].dtype),), {}
        else:
            target = call.target
            args = tuple(self._argument(call, Argument(index, i)) for i in range(len(call.args)))
            kwargs = map_instances(self.refer, call.kwargs)
        values = [Value(self._count + position) for position in range(len(results))]
        self._count += len(results)
        self._values.update(zip(map(id, results), values, strict=True))
        stops_gradient = call.target is aten.detach.default and call.args[0].requires_grad
        storages = set(map(storage_of, results))
        pinned = not storages.isdisjoint(self._written)
        return Node(
            target,
            args,
            kwargs,
            values,
            call.shapes,
            [result.dtype for result in results],
            detached=stops_gradient or not (call.grad_enabled or is_in_function),
            pinned=pinned,
            fresh=storages.isdisjoint(map(storage_of, tensors_read(call))),
            strides=call.strides if pinned else None,
            method=call.method,
        )

    def refer(self, tensor: Tensor) -> Value | Constant:
        """Return the graph's reference to a tensor of the trace."""
        if id(tensor) in self._values:
            return self._values[id(tensor)]
        if storage_of(tensor) not in self._varying:
            return self.slots.tensor(tensor)
        # Wrapping a tensor in a Parameter is not traced, so look for the tensor that it wraps.
        aliases = (x for x in self._tensors if id(x) in self._values and x.is_set_to(tensor))
        if not torch.is_grad_enabled() and (alias := next(aliases, None)) is not None:
            return self._values[id(alias)]
        raise Unsupported("the model takes a view of a tensor in a way that cannot be followed")

    def _argument(self, call: Call, argument: Argument) -> object:
        """Return a node's argument, with tensors and liftable numbers replaced by references.

        A lifted number is a constant, so that changing it needs no new program.
        """
        value = call.args[argument.position]
        if type(value) not in (int, float):
            return map_instances(self.refer, value)
        tensors = find_instances(call.args)
        if not (tensors and is_liftable(call, argument.position)):
            self.slots.fix(argument, value)
            return value
        if overload_packet(call) in _WRITE_NUMBERS:
            return self.slots.number(argument, tensors[0].dtype)
        return self.slots.number(argument, torch.result_type(tensors[0], value))


def _is_custom(grad_fn: object) -> bool:
    """Return whether `grad_fn` is an `autograd.Function`'s, whose backward pass is not traced."""
    return isinstance(grad_fn, torch.autograd.function.BackwardCFunction)
