"""Every private name of PyTorch that compiling uses.

If one is gone in some release, compiling fails with a warning and the filter runs eagerly.
"""

import importlib
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten

try:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
except ImportError:
    DispatchMode = object  # type: ignore

ALIASES: dict[Any, Any] = {aten._unsafe_view.default: aten.view.default}
"""Operations that may be replayed as another."""

ELEMENTWISE = {aten._to_copy.default, aten.detach.default, aten.alias.default, aten.clone.default}
"""Operations that act on each element alone, though not tagged so."""

_OPTIONS = {
    "fallback_random": True,  # The draws that do not fuse stay on the run's stream.
    "size_asserts": False,  # The runner makes every input itself.
    "cpp.min_chunk_size": 4096,  # Fewer elements a thread do not repay starting the threads.
}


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


def compile_function(function: Callable[..., Any], example: list[Tensor]) -> Callable[..., Any]:
    """Compile a function of tensors with Inductor, the compiler behind `torch.compile`.

    Calling Inductor directly spares each step the guards of `torch.compile`, which cost more than
    a step of a thousand particles. The cache of programs does their job once a run.
    """
    from torch.fx.experimental.proxy_tensor import make_fx

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch's notices to itself, such as of deprecations.
        module = make_fx(function, tracing_mode="fake")(*example)
        inductor = importlib.import_module("torch._inductor")
        if not hasattr(inductor, "compile"):
            return torch.compile(module, dynamic=False, fullgraph=True, options=dict(_OPTIONS))
        # A donated buffer would forbid a second backward pass through the same graph.
        with importlib.import_module("torch._functorch.config").patch(donated_buffer=False):
            return inductor.compile(module, example, dict(_OPTIONS))
