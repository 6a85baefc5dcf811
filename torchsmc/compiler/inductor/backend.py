"""Every private name of PyTorch that Inductor needs.

If one is gone in some release, compiling fails with a warning and the filter runs eagerly.
"""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ...tensors.context import is_host
from ..nests import flatten

aten = torch.ops.aten

Compiled = Callable[[list[Tensor]], Any]
"""It may empty the list that it is given."""

ALIASES: dict[Any, Any] = {aten._unsafe_view.default: aten.view.default}
"""Operations that may be replayed as another."""

ELEMENTWISE = {aten._to_copy.default, aten.detach.default, aten.alias.default, aten.clone.default}
"""Operations that act on each element alone, though not tagged so."""

_OPTIONS: dict[str, Any] = {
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
_WORTH_THREADS, _LONGEST = 8192, 5000


def compile_function(function: Callable[..., Any], example: list[Tensor], largest: int) -> Compiled:
    """Compile a function of tensors with Inductor, the compiler behind `torch.compile`.

    Calling Inductor directly spares each step the guards of `torch.compile`, which cost more than
    a step of a thousand particles. The cache of programs does their job once a run.

    Args:
        function: What to compile.
        example: Its arguments.
        largest: The size of the largest tensor that it makes.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    on_cpu, grad = is_host(example[0].device), any(x.requires_grad for x in example)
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


def _unfolded(module: Any) -> int:
    """The size of the longest expression with nothing shared, which Inductor's time follows."""
    sizes: dict[Any, int] = {}
    for node in module.graph.nodes:
        operands = [x for x in flatten(node.args, torch.fx.Node) if x.meta.get("val") is not None]
        stored = torch.Tag.reduction in getattr(node.target, "tags", ()) or node.op == "output"
        sizes[node] = 1 if stored else 1 + sum(sizes[x] for x in operands)
    return max(sizes.values())


def _inductor(module: Any, example: list[Tensor], options: dict[str, Any]) -> Compiled:
    from torch._functorch import config
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner

    inner: list[Any] = []

    def remember(graph: Any, inputs: Any, **kwargs: Any) -> Any:
        compiled = compile_fx_inner(graph, inputs, **kwargs)
        inner.append((compiled, len(inputs), len(graph.graph.output_node().args[0])))
        return compiled

    # A donated buffer would forbid a second backward pass through the same graph. The search for
    # common subexpressions knows only some of the draws, and would make one of two like others.
    with config.patch(donated_buffer=False, enable_autograd_cache=False, cse=False):
        wrapped: Any = compile_fx(module, example, remember, dict(options))
    shape = (len(example), len(module.graph.output_node().args[0]))
    if len(inner) == 1 and inner[0][1:] == shape and not any(x.requires_grad for x in example):
        return inner[0][0].current_callable  # With no gradient, the wrappers only cost time.
    return lambda tensors: wrapped(*tensors)
