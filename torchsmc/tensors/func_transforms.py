"""Tensors under the transforms of `torch.func`. PyTorch lists those only under private names."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode

from .global_lock import override_global

_FUNCTORCH = torch._C._functorch
_IS_OUTSIDE = ContextVar("outside transforms", default=False)


def plain_values(tensor: Tensor) -> np.ndarray:
    """The numbers of a tensor, on the host. Under `torch.func.grad` it has no storage to share."""
    try:
        return tensor.numpy(force=True)
    except RuntimeError:
        return np.array(tensor.tolist())


def check_not_vmapped() -> None:
    """Raise under `torch.func.vmap`, but for that of `jacfwd`, which maps only the tangents."""
    kinds = _kinds()
    if any(kind == "Vmap" and kinds[at + 1 : at + 2] != ["Jvp"] for at, kind in enumerate(kinds)):
        raise RuntimeError(
            "torchsmc cannot run under torch.func.vmap, and needs none: give the parameters or y a "
            "batch dimension, as in Model(torch.tensor([0.5, 0.8])) or y of shape (T, B), and each "
            "member of the batch is a filter of its own"
        )


def is_forward_mode() -> bool:
    """Whether tensors may carry tangents."""
    return getattr(forward_ad, "_current_level", -1) >= 0


def is_transformed() -> bool:
    """Whether derivatives are being taken by anything but plain reverse mode."""
    return (is_forward_mode() and not _IS_OUTSIDE.get()) or bool(_kinds())


def backward_retains_graph() -> bool:
    """In a backward pass, whether it leaves the graph fit for another."""
    return getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: False)()


def tangent_of(tensor: Tensor) -> Tensor | None:
    """The tangent that a tensor carries, if any."""
    return forward_ad.unpack_dual(tensor).tangent if is_forward_mode() else None


def has_nonzero(tensor: Tensor) -> bool:
    """Whether any number of a tensor is not 0, in any member of a `vmap`."""
    with outside_transforms():
        return bool(tensor.any())


class GradTrackingMode(TorchFunctionMode):
    """Makes `requires_grad` and `no_grad` mean under `vmap` and for tangents what they usually do.

    Left alone, such a tensor denies that it needs a gradient, and the terms that only gradients
    need would be left out in silence.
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
            return _call_on(_without_tangent, func, args, kwargs)
        return func(*args, **(kwargs or {}))


@contextmanager
def under_transforms() -> Iterator[None]:
    """A block in which a filter is differentiated by a transform as it is by `backward`."""
    with ExitStack() as stack:
        if is_forward_mode():
            stack.enter_context(torch.enable_grad())
            stack.enter_context(_with_the_same_draws())
            stack.enter_context(GradTrackingMode())
        yield


@contextmanager
def outside_transforms() -> Iterator[None]:
    """A block with no derivative of any kind, in which every tensor is a plain one with storage."""
    with ExitStack() as stack:
        if is_transformed():
            stack.callback(_IS_OUTSIDE.reset, _IS_OUTSIDE.set(True))
            stack.enter_context(_lifted())
            stack.enter_context(_Unwrapping())
        stack.enter_context(torch.no_grad())
        yield


def without_vmap_fallback() -> AbstractContextManager[None]:
    """A block in which `vmap` raises for an operation that it could only loop over, and warn of."""
    names = ("_is_vmap_fallback_enabled", "_set_vmap_fallback_enabled")
    read, write = (getattr(_FUNCTORCH, name) for name in names)
    return override_global(read, write, False)


class _Unwrapping(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        return _call_on(lambda x: _without_tangent(torch.func.debug_unwrap(x)), func, args, kwargs)


@contextmanager
def _lifted() -> Iterator[None]:
    """Takes the transforms off PyTorch's stack, and puts them back."""
    layers = [_FUNCTORCH.pop_dynamic_layer_stack() for _ in _kinds()]
    try:
        yield
    finally:
        for layer in reversed(layers):
            _FUNCTORCH.push_dynamic_layer_stack(layer)


@contextmanager
def _with_the_same_draws() -> Iterator[None]:
    """`torch.func.hessian` forbids draws, since its `vmap` cannot tell that all must share them."""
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


def _kinds() -> list[str]:
    """The transforms that are at work, the outermost first."""
    stack = getattr(_FUNCTORCH, "get_interpreter_stack", lambda: None)()
    return [interpreter.key().name for interpreter in stack or ()]


def _without_tangent(tensor: Tensor) -> Tensor:
    is_dual = not _FUNCTORCH.is_batchedtensor(tensor) and tangent_of(tensor) is not None
    return tensor.detach() if is_dual else tensor


def _call_on(
    change: Callable[[Tensor], Tensor],
    func: Callable[..., object],
    args: Sequence[object],
    kwargs: Mapping[str, object] | None,
) -> object:
    """Call `func`, with each tensor among its arguments changed."""

    def changed(x: object) -> object:
        if type(x) is tuple or type(x) is list:
            return type(x)(map(changed, x))
        return change(x) if isinstance(x, Tensor) else x

    return func(*map(changed, args), **{name: changed(x) for name, x in (kwargs or {}).items()})


_REQUIRES_GRAD = vars(torch._C.TensorBase)["requires_grad"].__get__
