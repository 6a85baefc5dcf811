"""Every private name of PyTorch that Inductor needs.

If one is gone in some release, compiling fails with a warning and the filter runs eagerly.
"""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor
from torch.fx import GraphModule, Node

from ...compiler.nests import flatten
from ...tensors.context import is_host

if TYPE_CHECKING:
    from torch._inductor.output_code import CompiledFxGraph

aten = torch.ops.aten

Compiled = Callable[[list[Tensor]], list[Tensor]]
"""It may empty the list that it is given."""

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
    # Noise follows from a counter, so a GPU makes a candidate again sooner than it would store it.
    "realize_opcount_threshold": 400,
    "realize_reads_threshold": 64,
    "realize_acc_reads_threshold": 64,
}
_ONE_THREAD = {"cpp.threads": 1, "cpp.fallback_scatter_reduce_sum": False}
_WORTH_THREADS = 8192  # Numbers in the largest tensor.
_LONGEST = 5000  # Operations in an expression that is worked out again rather than stored.


def compile_function(
    function: Callable[..., list[Tensor]], example: list[Tensor], largest: int
) -> Compiled:
    """Compile a function of tensors with Inductor, the compiler behind `torch.compile`.

    Calling Inductor directly spares each step the guards of `torch.compile`, which cost more than
    a step of a thousand particles. The cache of programs does their job once a run.

    Args:
        function: What to compile.
        example: Its arguments.
        largest: The size of the largest tensor that it makes.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    on_cpu = is_host(example[0].device)
    grad = any(x.requires_grad for x in example)
    tuned = _OPTIONS | _CPU_OPTIONS | (_ONE_THREAD if largest < _WORTH_THREADS else {})
    is_table = largest > 16 * max(x.numel() for x in example)
    tuned = tuned if on_cpu else _OPTIONS | _RECOMPUTE
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch's notices to itself, such as of deprecations.
        # Below autograd, `detach` is traced as a plain view, and gradients would pass through it.
        module = make_fx(function, tracing_mode="fake", pre_dispatch=grad)(*example)
        with suppress(Exception):  # An old compiler or a rare operation may refuse the tuning.
            if on_cpu or (is_table and not grad and _unfolded(module) < _LONGEST):
                return _inductor(copy.deepcopy(module), example, tuned)
        try:
            return _inductor(module, example, _OPTIONS)
        except (ImportError, AttributeError):
            public = torch.compile(module, dynamic=False, fullgraph=True)
            public(*example)
            return lambda tensors: public(*tensors)


def _unfolded(module: GraphModule) -> int:
    """The size of the longest expression with nothing shared, which Inductor's time follows."""
    sizes: dict[Node, int] = {}
    for node in module.graph.nodes:
        operands = [x for x in flatten(node.args, Node) if x.meta.get("val") is not None]
        stored = torch.Tag.reduction in getattr(node.target, "tags", ()) or node.op == "output"
        sizes[node] = 1 if stored else 1 + sum(sizes[x] for x in operands)
    return max(sizes.values())


def _count_outputs(module: GraphModule) -> int:
    return len(cast(Sequence[object], module.graph.output_node().args[0]))


def _inductor(
    module: GraphModule, example: list[Tensor], options: Mapping[str, object]
) -> Compiled:
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    inner: list[tuple[CompiledFxGraph, int, int]] = []

    def remember(graph: GraphModule, inputs: Sequence[Tensor], **kwargs: Any) -> "CompiledFxGraph":
        compiled = cast("CompiledFxGraph", compile_fx_inner(graph, inputs, **kwargs))
        inner.append((compiled, len(inputs), _count_outputs(graph)))
        return compiled

    # A donated buffer would forbid a second backward pass through the same graph. The search for
    # common subexpressions knows only some of the draws, and would make one of two like others.
    with config.patch(donated_buffer=False, enable_autograd_cache=False, cse=False):
        built = compile_fx(module, example, remember, dict(options))
    wrapped = cast(Callable[..., list[Tensor]], built)
    shape = (len(example), _count_outputs(module))
    if len(inner) == 1 and inner[0][1:] == shape and not any(x.requires_grad for x in example):
        # With no gradient, the wrappers only cost time.
        return cast(Compiled, inner[0][0].current_callable)
    return lambda tensors: wrapped(*tensors)
