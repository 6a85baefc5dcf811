"""Every use of PyTorch's private API in the Inductor back end.

If a release of PyTorch removes one of these names, compiling fails with a warning and the filter
runs eagerly.
"""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

from ...tensors.context import is_host
from ...tensors.pytree import find_instances

if TYPE_CHECKING:
    from torch._inductor.output_code import CompiledFxGraph

aten = torch.ops.aten

Compiled = Callable[[list[Tensor]], list[Tensor]]
"""A compiled function. It may empty the list that it is given."""

ALIASES: dict[object, Callable[..., Tensor]] = {aten._unsafe_view.default: aten.view.default}
"""Operations that may be replayed as another."""

ELEMENTWISE = {aten._to_copy.default, aten.detach.default, aten.alias.default, aten.clone.default}
"""Operations that act on each element alone, though not tagged so."""

_OPTIONS: dict[str, object] = {
    "fallback_random": True,  # The draws that do not fuse stay on the run's stream.
    "size_asserts": False,  # The runner makes every input itself.
    "alignment_asserts": False,
    "cpp.min_chunk_size": 4096,  # Fewer elements a thread do not repay starting the threads.
    "cpp.enable_floating_point_contract_flag": "fast",  # Fused multiply-add.
}
_CPU_OPTIONS = {
    # Trial builds and precompiled headers take longer than the one small build that they serve.
    "cpp.vec_isa_ok": True,
    "cpp_cache_precompile_headers": False,
}
_RECOMPUTE = {
    # Draws are functions of a counter, so a GPU recomputes a candidate faster than it stores one.
    "realize_opcount_threshold": 400,
    "realize_reads_threshold": 64,
    "realize_acc_reads_threshold": 64,
}
_ONE_THREAD = {"cpp.threads": 1, "cpp.fallback_scatter_reduce_sum": False}
_MIN_SIZE_FOR_THREADS = 8192  # Elements in the largest tensor.
_MAX_RECOMPUTED = 5000  # The most operations that are recomputed rather than stored.


def compile_function(
    function: Callable[..., list[Tensor]], example: list[Tensor], largest: int
) -> Compiled:
    """Compile a function of tensors with Inductor, the compiler behind `torch.compile`.

    Calling Inductor directly avoids the guards of `torch.compile`, which cost more at each step
    than a thousand particles do. The cache of programs makes the same checks once per run.

    Args:
        function: The function to compile.
        example: Example arguments.
        largest: The number of elements in the largest tensor that the function creates.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    on_cpu = is_host(example[0].device)
    grad = any(x.requires_grad for x in example)
    tuned = _OPTIONS | _CPU_OPTIONS | (_ONE_THREAD if largest < _MIN_SIZE_FOR_THREADS else {})
    is_table = largest > 16 * max(x.numel() for x in example)
    tuned = tuned if on_cpu else _OPTIONS | _RECOMPUTE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch's internal warnings, such as deprecations.
        # Below autograd, `detach` is traced as a plain view, and gradients would pass through it.
        module = make_fx(function, tracing_mode="fake", pre_dispatch=grad)(*example)
        with suppress(Exception):  # An old compiler or a rare operation may refuse the tuning.
            if on_cpu or (is_table and not grad and _longest_expression(module) < _MAX_RECOMPUTED):
                return _inductor(copy.deepcopy(module), example, tuned)
        try:
            return _inductor(module, example, _OPTIONS)
        except (ImportError, AttributeError):
            public = torch.compile(module, dynamic=False, fullgraph=True)
            public(*example)
            return lambda tensors: public(*tensors)


def _longest_expression(module: GraphModule) -> int:
    """Return the size of the longest expression, with common subexpressions expanded.

    Inductor's compile time grows with this size.
    """
    sizes: dict[Node, int] = {}
    for node in module.graph.nodes:
        operands = [x for x in find_instances(node.args, Node) if x.meta.get("val") is not None]
        stored = torch.Tag.reduction in getattr(node.target, "tags", ()) or node.op == "output"
        sizes[node] = 1 if stored else 1 + sum(sizes[x] for x in operands)
    return max(sizes.values())


def _count_outputs(module: GraphModule) -> int:
    return len(cast(Sequence[object], module.graph.output_node().args[0]))


def _inductor(
    module: GraphModule, example: list[Tensor], options: Mapping[str, object]
) -> Compiled:
    """Compile an FX graph with these options, and bypass the autograd wrappers if possible."""
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    inner: list[tuple[CompiledFxGraph, int, int]] = []

    def remember(graph: GraphModule, inputs: Sequence[Tensor], **kwargs: Any) -> "CompiledFxGraph":
        compiled = cast("CompiledFxGraph", compile_fx_inner(graph, inputs, **kwargs))
        inner.append((compiled, len(inputs), _count_outputs(graph)))
        return compiled

    # A donated buffer would forbid a second backward pass through the same graph. The pass that
    # merges common subexpressions knows only some random operations, and would merge other draws.
    with config.patch(donated_buffer=False, enable_autograd_cache=False, cse=False):
        built = compile_fx(module, example, remember, dict(options))
    wrapped = cast(Callable[..., list[Tensor]], built)
    shape = (len(example), _count_outputs(module))
    if len(inner) == 1 and inner[0][1:] == shape and not any(x.requires_grad for x in example):
        # With no gradient, the wrappers only cost time.
        return cast(Compiled, inner[0][0].current_callable)
    return lambda tensors: wrapped(*tensors)
