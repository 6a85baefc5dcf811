"""Keeps a value that is never used from spoiling a gradient.

Autograd gives the unused branch of a `where`, or an unseen coordinate, a gradient of 0, and then
multiplies that by a derivative which may be NaN or infinite. Under `nan_safe_gradients`, an entry that is not
finite keeps its value and passes no gradient. Nor does a root of 0, as of a variance times a gap.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

_ENTRYWISE_NAMES = (
    "mul rmul multiply div rdiv truediv rtruediv divide true_divide reciprocal addcmul addcdiv "
    "lerp pow rpow square sqrt rsqrt hypot exp exp2 expm1 log log2 log10 log1p xlogy logaddexp "
    "lgamma logit sigmoid expit log_sigmoid softplus gelu silu elu erf erfc erfinv ndtr log_ndtr "
    "ndtri sin cos tan asin acos atan atan2 sinh cosh tanh asinh atanh"
)
_ENTRYWISE = frozenset(_ENTRYWISE_NAMES.split())
_PRODUCTS = frozenset({"matmul", "rmatmul", "mm", "bmm", "mv", "dot", "linear", "einsum"})
_STAND_IN = 0.5  # Each of those operations has a finite slope here.
_MARK = "torchsmc.spares"
_ACTIVE = ContextVar("sparing", default=False)


@contextmanager
def nan_safe_gradients(needed: bool = True) -> Iterator[None]:
    """A block in which no gradient passes through a value that is not finite."""
    if not needed or _ACTIVE.get() or not torch.is_grad_enabled():
        yield
        return
    token = _ACTIVE.set(True)
    try:
        with _Sparing():
            yield
    finally:
        _ACTIVE.reset(token)


def is_root(name: str, args: Sequence[object]) -> bool:
    """Whether this operation is a root, whose slope at 0 is infinite."""
    power = args[1] if name == "pow" and len(args) > 1 else None
    return name == "sqrt" or (isinstance(power, float) and 0 < power < 1)


def only_spares(node: Node) -> bool:
    """Whether `nan_safe_gradients` made this node, which then changes no value that is used."""
    return _MARK in node.metadata  # type: ignore[operator]


class _Sparing(TorchFunctionMode):
    """Works an operation out twice: for its value, and on stand-ins for its gradient."""

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = _plain_name(func)
        if name not in _ENTRYWISE and name not in _PRODUCTS:
            return result
        if not isinstance(result, Tensor) or not result.requires_grad or kwargs.get("inplace"):
            return result
        value = result.detach()
        sound = _is_finite(value)
        if is_root(name, args):
            sound = sound & (value != 0)

        def operand(x: object) -> object:
            if not isinstance(x, Tensor) or not x.is_floating_point():
                return x
            keep = _is_finite(x.detach()) if name in _PRODUCTS else sound
            return _chosen(keep, x, _STAND_IN)

        smooth = func(*map(operand, args), **kwargs)
        return _chosen(sound, smooth.to(value.dtype), value)


def _plain_name(func: object) -> str:
    """That of an operator without its underscores. One that works in place keeps its own."""
    name = getattr(func, "__name__", "")
    return name[2:-2] if name.startswith("__") else name.removeprefix("special_")


def _is_finite(x: Tensor) -> Tensor:
    return x.abs() < torch.inf


def _chosen(keep: Tensor, x: Tensor, otherwise: Tensor | float) -> Tensor:
    result = torch.where(keep, x, otherwise)
    if result.grad_fn is not None:
        result.grad_fn.metadata[_MARK] = True  # type: ignore[index]
    return result
