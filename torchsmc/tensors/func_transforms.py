"""Support for `torch.func` transforms and forward-mode differentiation.

PyTorch exposes the active transforms only through private names, which are used here.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from .global_lock import override_global

_FUNCTORCH = torch._C._functorch
_IS_OUTSIDE = ContextVar("outside transforms", default=False)


def to_numpy(tensor: Tensor) -> np.ndarray:
    """Return the tensor's values as a NumPy array.

    Under `torch.func.grad` a tensor has no storage to share, so its values are copied.
    """
    try:
        return tensor.numpy(force=True)
    except RuntimeError:
        return np.array(tensor.tolist())


def check_not_vmapped() -> None:
    """Raise under `torch.func.vmap`, except the `vmap` of `jacfwd`, which maps only tangents."""
    transforms = _active_transforms()
    for outer, inner in zip_longest(transforms, transforms[1:]):
        if outer == "Vmap" and inner != "Jvp":
            raise RuntimeError(
                "torchsmc cannot run under torch.func.vmap, and needs none: give the parameters or "
                "y a batch dimension, as in Model(torch.tensor([0.5, 0.8])) or y of shape (T, B). "
                "Each batch element is then filtered independently."
            )


def is_forward_mode() -> bool:
    """Return whether forward-mode differentiation is active, so that tensors may have tangents."""
    return getattr(forward_ad, "_current_level", -1) >= 0


def is_transformed() -> bool:
    """Return whether forward-mode differentiation or a `torch.func` transform is active."""
    return (is_forward_mode() and not _IS_OUTSIDE.get()) or bool(_active_transforms())


def backward_retains_graph() -> bool:
    """Return whether the backward pass now running keeps its graph, as with `retain_graph=True`."""
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: False)()


def after_backward(callback: Callable[[], None]) -> None:
    """Have `callback` called at the end of the backward pass that is running."""
    torch.autograd.Variable._execution_engine.queue_callback(callback)


def is_batched(tensor: Tensor) -> bool:
    """Return whether `vmap` maps over the tensor, so that its values cannot be read."""
    return _FUNCTORCH.is_batchedtensor(tensor) or _FUNCTORCH.is_legacy_batchedtensor(tensor)


def tangent_of(tensor: Tensor) -> Tensor | None:
    """Return the tensor's forward-mode tangent, or None."""
    return forward_ad.unpack_dual(tensor).tangent if is_forward_mode() else None


def has_nonzero(tensor: Tensor) -> bool:
    """Return whether any entry of the tensor is nonzero. Under `vmap`, look at the whole batch."""
    with outside_transforms():
        return bool(tensor.any())


class GradTrackingMode(TorchFunctionMode):
    """Makes `requires_grad` and `no_grad` work for tensors under `vmap` and tensors with tangents.

    Without this mode such a tensor reports `requires_grad=False`, and the terms that are computed
    only for gradients would silently be left out.
    """

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if func == _REQUIRES_GRAD and isinstance(tensor := args[0], Tensor):
            while _FUNCTORCH.is_batchedtensor(tensor):
                tensor = _FUNCTORCH.get_unwrapped(tensor)
            return tensor.requires_grad or tangent_of(tensor) is not None
        if not torch.is_grad_enabled():
            return _call_with_mapped_tensors(_without_tangent, func, args, kwargs)
        return func(*args, **(kwargs or {}))


@contextmanager
def under_transforms() -> Iterator[None]:
    """Make forward-mode derivatives of a filter use the same estimator as `backward` does."""
    with ExitStack() as stack:
        if is_forward_mode():
            stack.enter_context(torch.enable_grad())
            stack.enter_context(_vmap_with_same_randomness())
            stack.enter_context(GradTrackingMode())
        yield


@contextmanager
def outside_transforms() -> Iterator[None]:
    """Turn off all differentiation in the block, and unwrap tensors to plain ones with storage."""
    with ExitStack() as stack:
        if is_transformed():
            stack.callback(_IS_OUTSIDE.reset, _IS_OUTSIDE.set(True))
            stack.enter_context(_suspend_transforms())
            stack.enter_context(_UnwrappingMode())
        stack.enter_context(torch.no_grad())
        yield


def without_vmap_fallback() -> AbstractContextManager[None]:
    """Make `vmap` raise for an operation with no batching rule, instead of looping and warning."""
    names = ("_is_vmap_fallback_enabled", "_set_vmap_fallback_enabled")
    read, write = (getattr(_FUNCTORCH, name) for name in names)
    return override_global(read, write, False)


class _UnwrappingMode(TorchFunctionMode):
    """Strips the transforms' wrappers and the tangents from the arguments of each operation."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        return _call_with_mapped_tensors(
            lambda x: _without_tangent(torch.func.debug_unwrap(x)), func, args, kwargs
        )


@contextmanager
def _suspend_transforms() -> Iterator[None]:
    """Pop the active transforms off PyTorch's stack, and push them back after the block."""
    layers = [_FUNCTORCH.pop_dynamic_layer_stack() for _ in _active_transforms()]
    try:
        yield
    finally:
        for layer in reversed(layers):
            _FUNCTORCH.push_dynamic_layer_stack(layer)


@contextmanager
def _vmap_with_same_randomness() -> Iterator[None]:
    """Give every active `vmap` the setting `randomness="same"` inside the block.

    The `vmap` in `torch.func.hessian` forbids random draws. It maps only tangents, which must all
    share the same draws.
    """
    interpreters = _FUNCTORCH.get_interpreter_stack() or []
    sizes = [
        _FUNCTORCH.CVmapInterpreterPtr(x).batchSize() if x.key().name == "Vmap" else None
        for x in interpreters
    ]
    layers = [_FUNCTORCH.pop_dynamic_layer_stack() for _ in sizes][::-1]
    for layer, size in zip(layers, sizes, strict=True):
        if size is None:
            _FUNCTORCH.push_dynamic_layer_stack(layer)
        else:
            _FUNCTORCH._vmap_increment_nesting(size, "same")
    try:
        yield
    finally:
        for _ in layers:
            _FUNCTORCH.pop_dynamic_layer_stack()
        for layer in layers:
            _FUNCTORCH.push_dynamic_layer_stack(layer)


def _active_transforms() -> list[str]:
    """Return the names of the active transforms, outermost first."""
    stack = getattr(_FUNCTORCH, "get_interpreter_stack", lambda: None)()
    return [interpreter.key().name for interpreter in stack or ()]


def _without_tangent(tensor: Tensor) -> Tensor:
    is_dual = not _FUNCTORCH.is_batchedtensor(tensor) and tangent_of(tensor) is not None
    return tensor.detach() if is_dual else tensor


def _call_with_mapped_tensors(
    convert: Callable[[Tensor], Tensor],
    func: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object] | None,
) -> object:
    """Call `func` after applying `convert` to each tensor among its arguments."""

    def converted(x: object) -> object:
        if type(x) is tuple or type(x) is list:
            return type(x)(map(converted, x))
        return convert(x) if isinstance(x, Tensor) else x

    return func(*map(converted, args), **{name: converted(x) for name, x in (kwargs or {}).items()})


_REQUIRES_GRAD = vars(torch._C.TensorBase)["requires_grad"].__get__
