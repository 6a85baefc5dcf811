"""Traces a function, and validates the trace against plain calls and further traces."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...data.series import Step
from ...tensors.context import set_validation
from ...tensors.pytree import find_instances, map_instances
from ...tensors.rng_streams import preserve_rng_state
from ...tensors.torch_compat import has_values
from ..errors import CompilationFailed, Unsupported, errors_as_unsupported
from .cache_key import KeyedTrace, key_trace
from .foreign_rng import profile_calls, reachable_generators, states_of, takes_entropy
from .graph import Graph
from .identity_tests import is_stand_in_tested, tested_variables
from .tracer import trace

Function = Callable[..., object]
Arguments = tuple[object, ...]

_FOREIGN_DRAWS = (
    "the model draws random numbers from outside PyTorch, which a trace would take for constants; "
    "draw with torch.distributions or torch.rand_like"
)
_UNREPEATABLE = (
    "the model gives different results for the same arguments: it keeps state between calls, "
    "draws random numbers from outside PyTorch, or acts on the exact type of step.t"
)
_IDENTITY_TEST = (
    "the model acts on the identity or exact type of step.t, or of a value that follows from it; "
    "in place of `is` or `type`, use the comparison itself or isinstance"
)


def trace_unchecked(function: Function, args: Arguments) -> KeyedTrace:
    """Return the trace of `function(*args)`. The random number generator is left as it was."""
    with _isolated(args) as copies:
        return key_trace(trace(function, copies))


def trace_graph(function: Function, args: Arguments, fuse_fills: bool = True) -> tuple[Graph, Any]:
    """Return the graph of `function(*args)`, and the function's result."""
    keyed = trace_unchecked(function, args)
    return Graph.of(keyed, fuse_fills), keyed.trace.result


def trace_and_validate(function: Function, args: Arguments, validate: bool = False) -> KeyedTrace:
    """Return the trace of `function(*args)`, after checking it against a plain call.

    With `validate`, the distributions of the plain call check their parameters.

    Raises:
        Unsupported: If the results differ, or the function does what a trace cannot see.
    """
    with _isolated(args) as copies, set_validation(validate), profile_calls() as profile:
        expected = function(*copies)
    named, code = profile.named_objects(), profile.code
    generators = reachable_generators(named)
    profile.frames.clear()  # They refer to this frame, and would keep the model alive in a cycle.
    before = states_of(generators)
    may_test_identity = any(map(tested_variables, code))
    keyed = (_trace_watching_identity if may_test_identity else trace_unchecked)(function, args)
    if takes_entropy(named) or states_of(generators) != before:
        raise Unsupported(_FOREIGN_DRAWS)
    if not _agree(keyed.trace.result, expected):
        raise Unsupported(_UNREPEATABLE)
    return keyed._replace(code=code)


def _trace_watching_identity(function: Function, args: Arguments) -> KeyedTrace:
    """Return the trace, or raise `Unsupported` if the call tests the identity of a stand-in."""
    with profile_calls() as profile:
        keyed = trace_unchecked(function, args)
    is_tested = any(map(is_stand_in_tested, profile.frames))
    profile.frames.clear()
    if is_tested:
        raise Unsupported(_IDENTITY_TEST)
    return keyed


def validate_at_step(
    function: Function, args: Arguments, graph: Graph, last: int, fuse_fills: bool
) -> None:
    """Raise `Unsupported` if a second trace, at step `last`, differs from `graph` in any number."""
    later = map_instances(lambda step: step._replace(t=last), args, Step)
    try:
        with errors_as_unsupported():
            keyed = trace_and_validate(function, later)
    except CompilationFailed:  # The run will raise that step's error when it gets there.
        keyed = trace_and_validate(function, args)
    if not same_graph(graph, graph.retraced(keyed, fuse_fills)):
        raise Unsupported(_UNREPEATABLE)


def same_graph(first: Graph, second: Graph) -> bool:
    """Return whether two graphs have the same operations and the same constants."""
    one, other = ((graph.nodes, graph.outputs, graph.time_expressions) for graph in (first, second))
    if one != other and repr(one) != repr(other):  # A NaN is equal only as text.
        return False
    pairs = (x for x in zip(first.constants, second.constants, strict=True) if has_values(x[0]))
    return all(same_values(*pair) for pair in pairs)


def same_values(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors are equal, with a NaN taken as zero."""
    return first.equal(second) or first.nan_to_num().equal(second.nan_to_num())


def as_leaf(x: Tensor) -> Tensor:
    """Return a contiguous copy with no autograd history."""
    if x.requires_grad:
        return x.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
    return x.clone(memory_format=torch.contiguous_format)


@contextmanager
def _isolated(args: Arguments) -> Iterator[Arguments]:
    """Yield copies of `args` that alias nothing of the model's, and restore the RNG afterwards."""
    grad = torch.is_grad_enabled()
    device = find_instances(args)[0].device
    # In inference mode no operation would be decomposed.
    with torch.inference_mode(False), torch.set_grad_enabled(grad), preserve_rng_state(device):
        yield map_instances(as_leaf, args)


def _agree(found: object, expected: object) -> bool:
    """Return whether two results are close in at least 99% of each tensor's entries.

    Rounding may flip a discrete choice for an occasional particle.
    """
    ours, theirs = find_instances(found), find_instances(expected)
    if [x.shape for x in ours] != [x.shape for x in theirs]:
        return False
    for a, b in zip(ours, theirs, strict=True):
        if has_values(a) and not a.equal(b):
            arrays = a.numpy(force=True), b.numpy(force=True)
            close = np.isclose(*arrays, rtol=1e-3, atol=1e-4, equal_nan=True)
            if close.mean() < 0.99:
                return False
    return True
