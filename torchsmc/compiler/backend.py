"""Every private name of PyTorch that compiling uses.

If one is gone in some release, compiling fails with a warning and the filter runs eagerly.
"""

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from . import shelf

aten = torch.ops.aten

try:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
except ImportError:
    DispatchMode = object  # type: ignore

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
_ONE_THREAD = {"cpp.threads": 1, "cpp.fallback_scatter_reduce_sum": False}
_WORTH_THREADS = 8192


def storage_of(tensor: Tensor) -> int:
    """Equal for tensors that share memory."""
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


def written_by(target: Any, args: Any) -> list[Tensor]:
    """The positional arguments that an operation writes to."""
    schema = getattr(target, "_schema", None)
    if schema is None or not schema.is_mutable:
        return []
    pairs = zip(schema.arguments, args, strict=False)
    return [arg for formal, arg in pairs if formal.alias_info and formal.alias_info.is_write]


def while_loop(*args: Any) -> Any:
    """A loop inside a graph, from (condition, body, carried tensors, other tensors)."""
    from torch._higher_order_ops.while_loop import while_loop_op

    return while_loop_op(*args)


def cond(*args: Any) -> Any:
    """A branch inside a graph, from (condition, if true, if false, tensors for either)."""
    from torch._higher_order_ops.cond import cond_op

    return cond_op(*args)


def compile_function(
    function: Callable[..., Any], example: list[Tensor], largest: int, key: Any
) -> Compiled:
    """Compile a function of tensors with Inductor, the compiler behind `torch.compile`.

    Calling Inductor directly spares each step the guards of `torch.compile`, which cost more than
    a step of a thousand particles. The cache of programs does their job once a run.

    Args:
        function: What to compile.
        example: Its arguments.
        largest: The size of the largest tensor that it makes.
        key: Equal for two functions only if one build serves both.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    on_cpu, grad = example[0].is_cpu, any(x.requires_grad for x in example)
    tuned = _OPTIONS | _CPU_OPTIONS | (_ONE_THREAD if largest < _WORTH_THREADS else {})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch's notices to itself, such as of deprecations.
        with suppress(Exception):
            if on_cpu and not grad and (earlier := _load(key, tuned)):
                return earlier
        # Below autograd, `detach` is traced as a plain view, and gradients would pass through it.
        module = make_fx(function, tracing_mode="fake", pre_dispatch=grad)(*example)
        # Between kernels, C++ rather than Python. That path forgets which inputs need gradients,
        # and has no quick way to call PyTorch's samplers.
        tuned["cpp_wrapper"] = not grad and not _calls_samplers(module)
        with suppress(Exception):  # An old compiler or a rare operation may refuse the tuning.
            if on_cpu:
                return _inductor(copy.deepcopy(module), example, tuned, key)
        try:
            return _inductor(module, example, _OPTIONS, None)
        except (ImportError, AttributeError):
            public = torch.compile(module, dynamic=False, fullgraph=True)
            public(*example)
            return lambda tensors: public(*tensors)


def _load(key: Any, options: dict[str, Any]) -> Compiled | None:
    from torch._inductor import config
    from torch._inductor.codecache import PyCodeCache
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    if config.force_disable_caches or (path := shelf.recall(cache_dir(), key)) is None:
        return None
    with config.patch(options):
        return PyCodeCache.load_by_key_path(path.stem, str(path)).call


def _calls_samplers(module: Any) -> bool:
    nodes = (node for inner in module.modules() for node in inner.graph.nodes)
    return any(torch.Tag.nondeterministic_seeded in getattr(n.target, "tags", ()) for n in nodes)


def _inductor(module: Any, example: list[Tensor], options: dict[str, Any], key: Any) -> Compiled:
    from torch._functorch import config
    from torch._inductor.codecache import get_path
    from torch._inductor.compile_fx import compile_fx, compile_fx_inner
    from torch._inductor.runtime.cache_dir_utils import cache_dir

    inner: list[Any] = []

    def remember(graph: Any, inputs: Any, **kwargs: Any) -> Any:
        compiled = compile_fx_inner(graph, inputs, **kwargs)
        inner.append((compiled, len(inputs), len(graph.graph.output_node().args[0])))
        return compiled

    # A donated buffer would forbid a second backward pass through the same graph.
    with config.patch(donated_buffer=False, enable_autograd_cache=False):
        wrapped: Any = compile_fx(module, example, remember, dict(options))
    shape = (len(example), len(module.graph.output_node().args[0]))
    if len(inner) == 1 and inner[0][1:] == shape and not any(x.requires_grad for x in example):
        built = inner[0][0]
        with suppress(Exception):
            if key is not None and not built.constants:
                path = get_path(built.cache_key, "py")[2]
                shelf.remember(cache_dir(), key, path)
        return built.current_callable  # With no gradient, the wrappers only cost time.
    return lambda tensors: wrapped(*tensors)
