"""A function of nested tensors, compiled and bound to the constants of one run."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._core.series import Step
from .._core.streams import current_stream, using
from .._core.tree import requires_grad
from . import backend
from .graph import Graph
from .lowering import lower
from .nests import flatten, map_nest, reversed_dims, signature
from .tracing import Unsupported, trace

_MOST_PROGRAMS = 256
_PROGRAMS: OrderedDict[Any, Any] = OrderedDict()
"""By structure, the compiled functions, least recently used first."""


class Program:
    """`function(*args)`, compiled for arguments like these.

    If it is `looped`, its first argument is a carry that it will be handed back.

    Attributes:
        compiled: Takes a random key, the `used` arguments and the `constants`, and returns the
            flattened result. Arguments and results are in the layout that `enter` gives.
        template: The result of the traced call, with its tensors on the meta device.
    """

    def __init__(
        self, function: Callable[..., Any], args: Any, owner: type, batch: Any, looped: bool
    ) -> None:
        graph, result = _graph_of(function, args)
        if looped and requires_grad(result):
            # Later steps receive a carry with gradients, even if this one did not.
            tracked = map_nest(lambda x: x.detach().requires_grad_(x.is_floating_point()), args[0])
            args = (tracked, *args[1:])
            graph, result = _graph_of(function, args)
        self.used, self.constants = graph.used, graph.constants
        self.template = map_nest(_without_values, result)
        tensors = flatten(args)
        example = [new_keys((), tensors[0].device)]
        example += [enter(tensors[place]) for place in self.used] + self.constants
        settings = (torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads())
        key = (owner.__qualname__, graph.structure(), signature(example), batch, settings)
        if key not in _PROGRAMS:
            _check_pure(graph, _graph_of(function, args)[0])
            _PROGRAMS[key] = backend.compile_function(lower(graph, batch), _as_leaves(example))
            if len(_PROGRAMS) > _MOST_PROGRAMS:
                _PROGRAMS.popitem(last=False)
        _PROGRAMS.move_to_end(key)
        self.compiled = _PROGRAMS[key]

    def __call__(self, key: Tensor, entered: list[Tensor]) -> list[Tensor]:
        return self.compiled(key, *[entered[place] for place in self.used], *self.constants)


def enter(tensor: Tensor) -> Tensor:
    """A tensor in the layout of programs: contiguous, with its dimensions reversed."""
    return reversed_dims(tensor).contiguous()


def new_keys(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Keys for the fused generator, drawn from the current stream."""
    return torch.randint(-(2**63), 2**63 - 1, shape, device=device)


def _graph_of(function: Callable[..., Any], args: Any) -> tuple[Graph, Any]:
    """Trace on copies, leaving no mark on the random stream or on a checkpoint around us."""
    args = map_nest(lambda x: _as_leaves([x])[0], args)
    inputs = flatten(args)
    numbers = [step.t for step in flatten(args, Step)]
    own_hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda x: x)
    with using(current_stream(inputs[0].device), inputs[0].device), own_hooks:
        result, calls = trace(function, args, numbers)
        return Graph(calls, inputs, flatten(result)), result


def _as_leaves(tensors: list[Tensor]) -> list[Tensor]:
    copies = [x.detach().clone(memory_format=torch.contiguous_format) for x in tensors]
    return [copy.requires_grad_(x.requires_grad) for copy, x in zip(copies, tensors, strict=True)]


def _without_values(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="meta")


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
