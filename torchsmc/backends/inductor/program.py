"""A function of pytrees, traced, compiled by Inductor and bound to the constants of one run."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.trace.cache import LRUCache
from ...compiler.trace.graph import DIRICHLET, Graph
from ...compiler.trace.validate import (
    Function,
    as_leaf,
    trace_and_validate,
    trace_unchecked,
    validate_at_step,
)
from ...compiler.waits import announced
from ...tensors.pytree import describe_tree, find_instances, map_instances, requires_grad
from ...tensors.shapes import reversed_dims
from . import torch_compat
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

    Attributes:
        template: The result of the traced call, with its tensors on the meta device.
        constants: The tensors that stay fixed during the run.
    """

    def __init__(
        self, function: Function, args: Any, batch: tuple[int, ...], last: int, is_step: bool
    ) -> None:
        keyed = trace_and_validate(function, args).keyed
        differentiable = requires_grad(keyed.trace.result)
        if differentiable and is_step:  # Later steps receive a carry with gradients.
            carry = map_instances(
                lambda x: x.detach().requires_grad_(x.is_floating_point()), args[0]
            )
            args = (carry, *args[1:])
            keyed = trace_and_validate(function, args).keyed
        self.graph = Graph.of(keyed, fuse_fills=True)
        if any(node.target is DIRICHLET and not node.detached for node in self.graph.nodes):
            raise Unsupported("Inductor has no gradient for a beta or Dirichlet draw")
        validate_at_step(function, args, self.graph, last, fuse_fills=True)
        self._args = map_instances(as_leaf, args)
        self._is_differentiable = differentiable
        self._take_constants()
        self.device = find_instances(args)[0].device
        self.template = map_instances(
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="meta"), keyed.trace.result
        )
        self._compiled = self._compile(find_instances(args), batch)

    def rebound(self, function: Function) -> "InductorProgram | None":
        """Return this program with the constants of `function`, or None if its operations differ.

        That takes one trace, and no validation or lowering.
        """
        keyed = trace_unchecked(function, self._args)
        if keyed.structure != self.graph.origin or not self.graph.extractor.fits(keyed):
            return None
        other = copy.copy(self)
        other.graph = self.graph.retraced(keyed, fuse_fills=True)
        other._take_constants()
        return other

    def time_inputs(self, steps: range) -> list[Tensor]:
        """Return the inputs computed from `step.t`, a row per step. They follow the arguments."""
        return self.graph.time_expressions.columns(steps, self.device)

    def __call__(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return self._compiled(self._arguments(key, inputs))

    def _take_constants(self) -> None:
        constants = (x if self._is_differentiable else x.detach() for x in self.graph.constants)
        self.constants = [x.clone() if x.storage_offset() else x for x in constants]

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
