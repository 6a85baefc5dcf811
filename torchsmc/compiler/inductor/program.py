"""A function of nested tensors, traced and bound to the constants of one run."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...tensors.tree import requires_grad
from ..faithful import as_leaf, confirm, graph_of
from ..nests import flatten, map_nest, reversed_dims, signature
from . import backend
from .lowering import lower

_MOST_PROGRAMS = 256
_PROGRAMS: OrderedDict[Any, backend.Compiled] = OrderedDict()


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
    """

    def __init__(
        self, function: Callable[..., Any], args: Any, batch: Any, last: int, is_step: bool
    ) -> None:
        graph, result = graph_of(function, args)
        differentiable = requires_grad(result)
        if differentiable and is_step:  # Later steps receive a carry with gradients.
            carry = map_nest(lambda x: x.detach().requires_grad_(x.is_floating_point()), args[0])
            args = (carry, *args[1:])
            graph, result = graph_of(function, args)
        confirm(function, args, graph, result, last)
        if not differentiable:
            graph.constants = [x.detach() for x in graph.constants]
        graph.constants = [x.clone() if x.storage_offset() else x for x in graph.constants]
        self.graph, self.device = graph, flatten(args)[0].device
        self.template = map_nest(
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="meta"), result
        )
        inputs = [
            *map(enter, flatten(args)),
            *(flatten(args)[0].new_zeros((), dtype=rule.dtype) for rule in graph.rules),
        ]
        example = self._arguments(new_keys((), self.device), inputs)
        settings = (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads())
        key = (graph.structure(), batch, signature(example), settings)
        if key not in _PROGRAMS:
            largest = max(math.prod(shape) for node in graph.nodes for shape in node.shapes)
            example = [*map(as_leaf, example)]
            _PROGRAMS[key] = backend.compile_function(lower(graph, batch), example, largest)
        _PROGRAMS.move_to_end(key)
        self._compiled = _PROGRAMS[key]
        if len(_PROGRAMS) > _MOST_PROGRAMS:
            _PROGRAMS.popitem(last=False)

    def timed(self, steps: range) -> list[Tensor]:
        """The inputs that follow the arguments, with a row for each of these steps."""
        return [rule.column(steps, self.device) for rule in self.graph.rules]

    def __call__(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return self._compiled(self._arguments(key, inputs))

    def _arguments(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        return [key, *[inputs[place] for place in self.graph.used], *self.graph.constants]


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
