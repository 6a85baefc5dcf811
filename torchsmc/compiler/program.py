"""A function of nested tensors, compiled and bound to the constants of one run."""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.series import Step
from .._core.tree import requires_grad
from . import backend
from .graph import Graph
from .looping import LENGTH, is_worth_looping, looped, padded
from .lowering import lower
from .nests import flatten, map_nest, reversed_dims, signature
from .tracing import Unsupported, trace

_MOST_PROGRAMS = 256
_PROGRAMS: OrderedDict[Any, backend.Compiled] = OrderedDict()
"""By structure, the compiled functions, least recently used first."""


class Program:
    """`function(*args)`, traced for arguments like these, and compiled when first needed.

    Tensors go in and come out flattened, in the layout that `enter` gives.

    Args:
        function: What to compile.
        args: Example arguments.
        owner: The class of the model.
        batch: The batch shape.
        is_step: Whether `function` takes a carry first, and returns a carry and a report.

    Attributes:
        template: The result of the traced call, with its tensors on the meta device.
        used: The places of the arguments that it needs.
        loops: Whether `many` can be called.
    """

    def __init__(
        self, function: Callable[..., Any], args: Any, owner: type, batch: Any, is_step: bool
    ) -> None:
        graph, result = _graph_of(function, args)
        if differentiable := requires_grad(result):
            if is_step:  # Later steps receive a carry with gradients, even if this one did not.
                carry = map_nest(
                    lambda x: x.detach().requires_grad_(x.is_floating_point()), args[0]
                )
                args = (carry, *args[1:])
                graph, result = _graph_of(function, args)
        else:
            graph.constants = [x.detach() for x in graph.constants]
        self._graph, self._batch, self.used = graph, batch, graph.used
        self._retrace = lambda: _graph_of(function, args)[0]
        self.template = map_nest(
            lambda x: torch.empty(x.shape, dtype=x.dtype, device="meta"), result
        )
        self._inputs = flatten(args)
        settings = (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads())
        self._key = (owner.__qualname__, graph.structure(), batch, settings)
        self.loops = is_step and not differentiable and is_worth_looping(*map(flatten, result))

    def build(self, loops: bool) -> None:
        """Compile, or find in the cache, the form that `many` needs if `loops`, else `one`."""
        graph, inputs, self.loops = self._graph, self._inputs, loops
        function, example = lower(graph, self._batch), [new_keys((), inputs[0].device)]
        if loops:
            carry, reports = map(flatten, self.template)
            function = looped(function, len(carry), self.used, sum(x.numel() for x in reports))
            rows = [
                padded(enter(inputs[place])[None]) for place in self.used if place >= len(carry)
            ]
            example += [torch.ones_like(example[0]), *map(enter, inputs[: len(carry)]), *rows]
        else:
            example += [enter(inputs[place]) for place in self.used]
        example += graph.constants
        key = (self._key, loops, signature(example))
        if key not in _PROGRAMS:
            _check_pure(graph, self._retrace())
            largest = max(math.prod(shape) for node in graph.nodes for shape in node.shapes)
            _PROGRAMS[key] = backend.compile_function(function, _as_leaves(example), largest)
            if len(_PROGRAMS) > _MOST_PROGRAMS:
                _PROGRAMS.popitem(last=False)
        _PROGRAMS.move_to_end(key)
        self._compiled, self._inputs = _PROGRAMS[key], []
        del self._retrace

    def one(self, key: Tensor, inputs: list[Tensor]) -> list[Tensor]:
        """One call."""
        return self._compiled(
            [key, *[inputs[place] for place in self.used], *self._graph.constants]
        )

    def many(self, carry: list[Tensor], rows: list[Tensor], length: int) -> list[Tensor]:
        """The carry after `length` steps over the stacked `rows`, then the stacked reports."""
        needed = [rows[place - len(carry)] for place in self.used if place >= len(carry)]
        tables = []
        for start in range(0, length, LENGTH):
            count = min(LENGTH, length - start)
            key, blocks = new_keys((), carry[0].device), (x[start : start + count] for x in needed)
            inputs = [key, torch.full_like(key, count), *carry, *map(padded, blocks)]
            *carry, table = self._compiled(inputs + self._graph.constants)
            tables.append(table[:count])
        reports = flatten(self.template[1])
        parts = torch.cat(tables).split([x.numel() for x in reports], 1)
        return carry + [
            part.reshape(length, *x.shape[::-1]) for part, x in zip(parts, reports, strict=True)
        ]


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


def _check_pure(first: Graph, second: Graph) -> None:
    """A model that counts its calls or draws from NumPy would be frozen at its first value."""
    same = first.structure() == second.structure() and all(
        torch.equal(a.nan_to_num(), b.nan_to_num())
        for a, b in zip(first.constants, second.constants, strict=True)
    )
    if not same:
        raise Unsupported(
            "the model gives different results for the same arguments: it keeps state between "
            "calls, or draws random numbers from outside PyTorch"
        )
