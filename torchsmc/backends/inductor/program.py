"""A function of pytrees, traced, compiled by Inductor and bound to the constants of one run."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.torch_compat import storage_of
from ...compiler.trace.cache import LRUCache
from ...compiler.trace.cache_key import KeyedTrace, key_trace
from ...compiler.trace.graph import DIRICHLET, Graph
from ...compiler.trace.tracer import trace
from ...compiler.trace.validate import (
    Function,
    as_leaf,
    same_graph,
    trace_and_validate,
    validate_at_step,
)
from ...compiler.waits import announced
from ...core.backend import Parameters
from ...tensors.pytree import describe_tree, find_instances, map_instances, requires_grad
from ...tensors.shapes import reversed_dims
from . import torch_compat
from .cuda_graphs import CapturedChunk
from .lowering import lower

_PROGRAMS: LRUCache[torch_compat.Compiled] = LRUCache()


class InductorProgram:
    """`function(*args)`, compiled for arguments of the same shapes and dtypes.

    Tensors go in and come out as flat lists, in the memory layout that `to_program_layout` gives.

    Args:
        function: The function to compile.
        args: Example arguments.
        batch: The batch shape.
        last: The number of the last step for which it will be called.
        is_step: Whether `function` takes a carry first, and returns a carry and a report.
        parameters: The tensors that `function` captures, for which `with_parameters` takes others.

    Attributes:
        template: The result of the traced call, with its tensors on the meta device.
        constants: The tensors that stay fixed during the run.
        captured: The other tensors that the function read. The constants hold their old values.
        cuda_graphs: The graph of a chunk of steps, once it is captured. All copies share the list.
    """

    def __init__(
        self,
        function: Function,
        args: Any,
        batch: tuple[int, ...],
        last: int,
        is_step: bool,
        parameters: Parameters | None = None,
    ) -> None:
        keyed = trace_and_validate(function, args)
        differentiable = requires_grad(keyed.trace.result)
        if differentiable and is_step:  # Later steps receive a carry with gradients.
            carry = map_instances(
                lambda x: x.detach().requires_grad_(x.is_floating_point()), args[0]
            )
            args = (carry, *args[1:])
            keyed = trace_and_validate(function, args)
        self.graph = Graph.of(keyed, fuse_fills=True)
        if any(node.target is DIRICHLET and not node.detached for node in self.graph.nodes):
            raise Unsupported("Inductor has no gradient for a beta or Dirichlet draw")
        validate_at_step(function, args, self.graph, last, fuse_fills=True)
        self._is_differentiable = differentiable
        self.constants = self._as_arguments(self.graph.constants)
        self.device = find_instances(args)[0].device
        given = list((parameters or {}).values())
        self.captured = [x for x in keyed.captured if storage_of(x) not in map(storage_of, given)]
        self._constants_at = _constants_function(keyed, self.graph, given) if given else None
        self.cuda_graphs: list[CapturedChunk] = []
        self.template = map_instances(
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="meta"), keyed.trace.result
        )
        self._compiled = self._compile(find_instances(args), batch)

    def with_parameters(self, parameters: Parameters) -> "InductorProgram":
        """Return this program with the constants of other parameters. Nothing is traced."""
        if self._constants_at is None:
            return self
        given = [x.to(self.device) for x in parameters.values()]
        return self.with_constants(self._as_arguments(self._constants_at(given)))

    def with_constants(self, constants: list[Tensor]) -> "InductorProgram":
        """Return a copy that reads these tensors as its constants."""
        other = copy.copy(self)
        other.constants = constants
        return other

    def equals(self, other: "InductorProgram") -> bool:
        """Return whether two programs were traced with the same operations and constants."""
        return same_graph(self.graph, other.graph)

    def time_inputs(self, steps: range) -> list[Tensor]:
        """Return the inputs computed from `step.t`, a row per step. They follow the arguments."""
        return self.graph.time_expressions.columns(steps, self.device)

    def __call__(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return self._compiled(self._arguments(key, inputs))

    def _as_arguments(self, constants: list[Tensor]) -> list[Tensor]:
        given = (x if self._is_differentiable else x.detach() for x in constants)
        return [x.clone() if x.storage_offset() else x for x in map(Tensor.contiguous, given)]

    def _arguments(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return [key, *[inputs[position] for position in self.graph.used], *self.constants]

    def _compile(self, tensors: list[Tensor], batch: tuple[int, ...]) -> torch_compat.Compiled:
        """Compile the graph, or take its compiled form from the cache."""
        graph = self.graph
        time_inputs = [
            tensors[0].new_zeros((), dtype=dtype) for _, dtype in graph.time_expressions.inputs
        ]
        example = self._arguments(
            new_keys((), self.device), [*map(to_program_layout, tensors), *time_inputs]
        )
        settings = (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads())
        key = (graph.structure(), batch, describe_tree(example), settings)
        if (compiled := _PROGRAMS.get(key)) is not None:
            return compiled
        largest = max(math.prod(shape) for node in graph.nodes for shape in node.shapes)
        example = [*map(as_leaf, example)]
        with announced("Inductor is building code for this model, which can take minutes"):
            compiled = torch_compat.compile_function(lower(graph, batch), example, largest)
        return _PROGRAMS.put(key, compiled)


def _constants_function(
    keyed: KeyedTrace, graph: Graph, parameters: list[Tensor]
) -> Callable[[list[Tensor]], list[Tensor]]:
    """Return the function from `parameters`, which the trace captured, to the graph's constants.

    It repeats the traced operations that lead from the one to the other, with their gradient.

    Raises:
        Unsupported: If those cannot be repeated, as when Python read the value of a parameter.
    """
    extraction = trace(lambda *_: graph.extractor.constants(keyed), tuple(parameters))
    whole = extraction._replace(calls=keyed.trace.calls + extraction.calls)
    prologue = Graph.of(key_trace(whole), fuse_fills=True)
    function = lower(prologue, batch=())
    unused_key = parameters[0].new_zeros((), dtype=torch.int64)

    def constants_at(given: list[Tensor]) -> list[Tensor]:
        inputs = (reversed_dims(given[position]) for position in prologue.used)
        return [reversed_dims(x) for x in function(unused_key, *inputs, *prologue.constants)]

    return constants_at


def align_rows(column: Tensor) -> Tensor:
    """Return the same rows, each aligned to 16 bytes, as Triton assumes of every argument."""
    flat = column.reshape(len(column), -1).contiguous()
    padding = -flat.shape[1] % (16 // column.element_size())
    return torch.nn.functional.pad(flat, (0, padding))[:, : flat.shape[1]].view(column.shape)


def to_program_layout(tensor: Tensor) -> Tensor:
    """Return `tensor` with its dimensions reversed, contiguous and aligned to 16 bytes."""
    tensor = reversed_dims(tensor).contiguous()
    return tensor.clone() if tensor.storage_offset() * tensor.element_size() % 16 else tensor


def new_keys(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Draw keys for the fused generator from the current random stream.

    They are below 2^62, so adding a counter cannot overflow.
    """
    return torch.randint(2**62, shape, device=device)
