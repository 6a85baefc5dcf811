"""A function of nested tensors, traced and bound to the constants of one run."""

import math
from typing import Any

import torch
from torch import Tensor

from ...compiler.errors import Unsupported
from ...compiler.nests import describe_tree, flatten, map_nest, reversed_dims
from ...compiler.trace.cache import LRUCache
from ...compiler.trace.graph import DIRICHLET, Graph
from ...compiler.trace.validate import Function, as_leaf, trace_and_validate, validate_at_step
from ...tensors.pytree import requires_grad
from . import torch_compat
from .lowering import lower

_PROGRAMS: LRUCache[torch_compat.Compiled] = LRUCache()


class Program:
    """`function(*args)`, compiled for arguments like these.

    Tensors go in and come out flattened, in the layout that `enter` gives.

    Args:
        function: What to compile.
        args: Example arguments.
        batch: The batch shape.
        last: The last step that it will serve.
        is_step: Whether `function` takes a carry first, and returns a carry and a report.

    Attributes:
        template: The result of the traced call, with its tensors on the meta device.
        constants: The tensors that hold for the run.
    """

    def __init__(
        self, function: Function, args: Any, batch: tuple[int, ...], last: int, is_step: bool
    ) -> None:
        keyed = trace_and_validate(function, args).keyed
        differentiable = requires_grad(keyed.trace.result)
        if differentiable and is_step:  # Later steps receive a carry with gradients.
            carry = map_nest(lambda x: x.detach().requires_grad_(x.is_floating_point()), args[0])
            args = (carry, *args[1:])
            keyed = trace_and_validate(function, args).keyed
        self.graph = Graph.of(keyed, fuse_fills=True)
        if any(node.target is DIRICHLET and not node.detached for node in self.graph.nodes):
            raise Unsupported("Inductor has no gradient for a beta or Dirichlet draw")
        validate_at_step(function, args, self.graph, last, fuse_fills=True)
        constants = (x if differentiable else x.detach() for x in self.graph.constants)
        self.constants = [x.clone() if x.storage_offset() else x for x in constants]
        self.device = flatten(args)[0].device
        self.template = map_nest(
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="meta"), keyed.trace.result
        )
        self._compiled = self._built(flatten(args), batch)

    def timed(self, steps: range) -> list[Tensor]:
        """The inputs that follow the arguments, with a row for each of these steps."""
        return self.graph.time_expressions.columns(steps, self.device)

    def __call__(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return self._compiled(self._arguments(key, inputs))

    def _arguments(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return [key, *[inputs[place] for place in self.graph.used], *self.constants]

    def _built(self, tensors: list[Tensor], batch: tuple[int, ...]) -> torch_compat.Compiled:
        graph = self.graph
        timed = [
            tensors[0].new_zeros((), dtype=dtype) for _, dtype in graph.time_expressions.inputs
        ]
        example = self._arguments(new_keys((), self.device), [*map(enter, tensors), *timed])
        settings = (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads())
        key = (graph.structure(), batch, describe_tree(example), settings)
        if (compiled := _PROGRAMS.get(key)) is not None:
            return compiled
        largest = max(math.prod(shape) for node in graph.nodes for shape in node.shapes)
        example = [*map(as_leaf, example)]
        return _PROGRAMS.put(
            key, torch_compat.compile_function(lower(graph, batch), example, largest)
        )


def by_row(column: Tensor) -> Tensor:
    """The same rows, each starting on 16 bytes, as Triton's kernels take every argument to."""
    flat = column.reshape(len(column), -1).contiguous()
    spare = -flat.shape[1] % (16 // column.element_size())
    return torch.nn.functional.pad(flat, (0, spare))[:, : flat.shape[1]].view(column.shape)


def enter(tensor: Tensor) -> Tensor:
    """A tensor in the layout of programs: contiguous and aligned, with its dimensions reversed."""
    tensor = reversed_dims(tensor).contiguous()
    return tensor.clone() if tensor.storage_offset() * tensor.element_size() % 16 else tensor


def new_keys(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Keys for the fused generator, from the current stream. No counter overflows one."""
    return torch.randint(2**62, shape, device=device)
