"""A function of nested tensors, traced and bound to the constants of one run."""

import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.series import Step
from .._core.tree import requires_grad
from . import backend
from .graph import Graph
from .lowering import lower
from .nests import flatten, map_nest, reversed_dims, signature
from .tracing import Unsupported, trace

_MOST_PROGRAMS = 256
_PROGRAMS: OrderedDict[Any, tuple[backend.Compiled, list[Tensor]]] = OrderedDict()
"""By structure, a compiled function, and the last constants that a second trace confirmed."""


class Program:
    """`function(*args)`, traced for arguments like these.

    Tensors go in and come out flattened, in the layout that `enter` gives.

    Args:
        function: What to compile.
        args: Example arguments.
        owner: The class of the model.
        batch: The batch shape.
        is_step: Whether `function` takes a carry first, and returns a carry and a report.

    Attributes:
        template: The result of the traced call, with its tensors on the meta device.
        differentiable: Whether that result requires a gradient.
    """

    def __init__(
        self, function: Callable[..., Any], args: Any, owner: type, batch: Any, is_step: bool
    ) -> None:
        graph, result = _graph_of(function, args)
        self.differentiable = requires_grad(result)
        if not self.differentiable:
            graph.constants = [x.detach() for x in graph.constants]
        elif is_step:  # Later steps receive a carry with gradients, even if this one did not.
            carry = map_nest(lambda x: x.detach().requires_grad_(x.is_floating_point()), args[0])
            args = (carry, *args[1:])
            graph, result = _graph_of(function, args)
        self.function, self.args, self.graph, self.batch = function, args, graph, batch
        self.template = map_nest(
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="meta"), result
        )
        self.key = (owner.__qualname__, graph.structure(), batch)

    @cached_property
    def lowered(self) -> Callable[..., list[Tensor]]:
        """A function of a random key, the `graph.used` arguments and the `graph.constants`."""
        return lower(self.graph, self.batch)

    def build(self) -> "Program":
        """Compile it, or find it in the cache, so that it can be called."""
        inputs = flatten(self.args)
        example = [new_keys((), inputs[0].device), *(enter(inputs[i]) for i in self.graph.used)]
        self._compiled = compiled([self], self.lowered, example + self.graph.constants)
        return self

    def __call__(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        graph = self.graph
        return self._compiled([key, *[inputs[place] for place in graph.used], *graph.constants])


def compiled(
    programs: Sequence[Program], function: Callable[..., Any], example: list[Tensor]
) -> backend.Compiled:
    """The compiled form of a `function` made of these programs, from the cache if it is there."""
    settings = (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads())
    key = (
        *(program.key for program in programs),
        function.__module__,
        signature(example),
        settings,
    )
    constants = [x.detach() for program in programs for x in program.graph.constants]
    function_built, known = _PROGRAMS.get(key, (None, None))
    if known is None or not _equal(constants, known):
        for program in programs:
            _check_pure(program.graph, _graph_of(program.function, program.args)[0])
        known = [x.clone() for x in constants]
    if function_built is None:
        nodes = (node for program in programs for node in program.graph.nodes)
        largest = max(math.prod(shape) for node in nodes for shape in node.shapes)
        function_built = backend.compile_function(function, _as_leaves(example), largest, key)
    _PROGRAMS[key] = function_built, known
    _PROGRAMS.move_to_end(key)
    if len(_PROGRAMS) > _MOST_PROGRAMS:
        _PROGRAMS.popitem(last=False)
    return function_built


def enter(tensor: Tensor) -> Tensor:
    """A tensor in the layout of programs: contiguous, with its dimensions reversed."""
    return reversed_dims(tensor).contiguous()


def new_keys(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Keys for the fused generator, drawn from the current stream."""
    return torch.randint(-(2**63), 2**63 - 1, shape, device=device)


def _graph_of(function: Callable[..., Any], args: Any) -> tuple[Graph, Any]:
    """Trace on copies, which share no memory with anything that the model holds."""
    args = map_nest(lambda x: _as_leaves([x])[0], args)
    inputs = flatten(args)
    numbers = [step.t for step in flatten(args, Step)]
    result, calls = trace(function, args, numbers)
    return Graph(calls, inputs, flatten(result)), result


def _as_leaves(tensors: list[Tensor]) -> list[Tensor]:
    copies = [x.detach().clone(memory_format=torch.contiguous_format) for x in tensors]
    return [copy.requires_grad_(x.requires_grad) for copy, x in zip(copies, tensors, strict=True)]


def _equal(first: list[Tensor], second: list[Tensor]) -> bool:
    return all(a.nan_to_num().equal(b.nan_to_num()) for a, b in zip(first, second, strict=True))


def _check_pure(first: Graph, second: Graph) -> None:
    """A model that counts its calls or draws from NumPy would be frozen at its first value."""
    if first.structure() != second.structure() or not _equal(first.constants, second.constants):
        raise Unsupported(
            "the model gives different results for the same arguments: it keeps state between "
            "calls, or draws random numbers from outside PyTorch"
        )
