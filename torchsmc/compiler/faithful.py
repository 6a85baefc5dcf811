"""Traces a function, and checks that the trace stands for every step."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..data.series import Step
from ..tensors.private import has_values
from ..tensors.streams import current_stream, using
from .graph import Graph
from .nests import flatten, map_nest
from .refusals import Unsupported
from .tracing import Trace, trace


def traced(
    function: Callable[..., Any], args: Any, outline_only: bool = False
) -> tuple[Trace, list[Tensor]]:
    """The trace of `function(*args)`, and its inputs. It leaves no mark on the random stream."""
    grad = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.set_grad_enabled(grad):  # Or none would be decomposed.
        args = map_nest(as_leaf, args)  # Copies share no memory with anything that the model holds.
        inputs = flatten(args)
        with using(current_stream(inputs[0].device), inputs[0].device):
            return trace(function, args, outline_only), inputs


def graph_of(function: Callable[..., Any], args: Any, fuse_fills: bool = True) -> tuple[Graph, Any]:
    """The graph of `function(*args)`, and its result."""
    found, inputs = traced(function, args)
    return Graph(found, inputs, fuse_fills), found.result


def confirm(function: Callable[..., Any], args: Any, graph: Graph, result: Any, last: int) -> None:
    """Refuse a `graph` that a second trace, of step `last`, or a plain call would contradict."""
    later = map_nest(lambda step: step._replace(t=last), args, Step)
    try:
        expected = _plainly(function, later)
    except Exception:  # That step fails, and the run will say so when it gets there.
        later, expected = args, _plainly(function, args)
    second, found = graph_of(function, later, graph.fuse_fills)
    if graph.structure() != second.structure() or not equal(graph.constants, second.constants):
        raise Unsupported(
            "the model gives different results for the same arguments: it keeps state between "
            "calls, or draws random numbers from outside PyTorch"
        )
    timed = bool(flatten(args, Step))
    if timed and not (_agree(found, expected) and _agree(result, _plainly(function, args))):
        raise Unsupported("the model acts on the exact type of step.t, which a trace cannot follow")


def as_leaf(x: Tensor) -> Tensor:
    """A contiguous copy with no past."""
    return x.detach().clone(memory_format=torch.contiguous_format).requires_grad_(x.requires_grad)


def equal(first: list[Tensor], second: list[Tensor]) -> bool:
    """Whether two lists of constants hold the same numbers."""
    pairs = (pair for pair in zip(first, second, strict=True) if has_values(pair[0]))
    return all(a.equal(b) or a.nan_to_num().equal(b.nan_to_num()) for a, b in pairs)


def _plainly(function: Callable[..., Any], args: Any) -> Any:
    device = flatten(args)[0].device
    with using(current_stream(device), device):
        return function(*map_nest(as_leaf, args))


def _agree(found: Any, expected: Any) -> bool:
    """Rounding may tip a choice for the odd particle, so a few may differ."""
    found, expected = flatten(found), flatten(expected)
    if [x.shape for x in found] != [x.shape for x in expected]:
        return False
    pairs = (pair for pair in zip(found, expected, strict=True) if has_values(pair[0]))
    close = (torch.isclose(a.double(), b.double(), 1e-3, 1e-4, equal_nan=True) for a, b in pairs)
    return all((~same).sum() <= 0.01 * same.numel() for same in close)
