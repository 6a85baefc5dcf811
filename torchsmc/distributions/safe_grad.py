"""NaN-safe gradients, by the double-`where` trick.

Autograd gives a gradient of 0 to the unused branch of a `where`, or to an unobserved coordinate. It
then multiplies that 0 by a derivative that may be NaN or infinite, which gives NaN. Under
`nan_safe_gradients`, an entry that is not finite keeps its value and passes no gradient. The same
holds for a root of 0, such as the root of a variance times a time interval of zero.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import Node
from torch.overrides import TorchFunctionMode

from ..tensors.context import set_variable

_ENTRYWISE_NAMES = (
    "mul rmul multiply div rdiv truediv rtruediv divide true_divide reciprocal addcmul addcdiv "
    "lerp pow rpow square sqrt rsqrt hypot exp exp2 expm1 log log2 log10 log1p xlogy logaddexp "
    "lgamma logit sigmoid expit log_sigmoid softplus gelu silu elu erf erfc erfinv ndtr log_ndtr "
    "ndtri sin cos tan asin acos atan atan2 sinh cosh tanh asinh atanh"
)
_ENTRYWISE = frozenset(_ENTRYWISE_NAMES.split())
_PRODUCTS = frozenset({"matmul", "rmatmul", "mm", "bmm", "mv", "dot", "linear", "einsum"})
_PLACEHOLDER = 0.5  # Each of those operations has a finite derivative here.
_GUARD_KEY = "torchsmc.nan_guard"
_ACTIVE = ContextVar("NaN-safe gradients", default=False)


def nan_safe_gradients(needed: bool = True, may_look: bool = False) -> AbstractContextManager[None]:
    """If `needed`, let no gradient pass through a value that is not finite inside the block.

    `may_look` lets values be read on the host, so that an operation with safe results runs once.
    """
    if not needed or _ACTIVE.get() or not torch.is_grad_enabled():
        return nullcontext()
    return _guarding(may_look)


@contextmanager
def _guarding(may_look: bool) -> Iterator[None]:
    with set_variable(_ACTIVE, True), _NanSafeMode(may_look):
        yield


def is_root(name: str, args: Sequence[object]) -> bool:
    """Return whether the operation is a root, whose derivative at 0 is infinite."""
    power = args[1] if name == "pow" and len(args) > 1 else None
    return name == "sqrt" or (isinstance(power, float) and 0 < power < 1)


def is_nan_guard(node: Node) -> bool:
    """Return whether `nan_safe_gradients` added this node, which changes no value that is used."""
    return _GUARD_KEY in node.metadata  # type: ignore[operator]


class _NanSafeMode(TorchFunctionMode):
    """Computes each operation twice: once for its value, and on placeholders for its gradient."""

    def __init__(self, may_look: bool) -> None:
        super().__init__()
        self._may_look = may_look

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        name = _operation_name(func)
        if name not in _ENTRYWISE and name not in _PRODUCTS:
            return result
        if not isinstance(result, Tensor) or not result.requires_grad or kwargs.get("inplace"):
            return result
        value = result.detach()
        is_safe = _is_finite(value)
        if is_root(name, args):
            is_safe = is_safe & (value != 0)
        if self._may_look and is_safe.all():
            return result

        def operand(x: object) -> object:
            if not isinstance(x, Tensor) or not x.is_floating_point():
                return x
            keep = _is_finite(x.detach()) if name in _PRODUCTS else is_safe
            return _guarded_where(keep, x, _PLACEHOLDER)

        smooth = func(*map(operand, args), **kwargs)
        return _guarded_where(is_safe, smooth.to(value.dtype), value)


def _operation_name(func: object) -> str:
    """Return a function's name, without dunder underscores or the prefix `special_`.

    An in-place operation keeps its trailing underscore, so it matches none of the names above.
    """
    name = getattr(func, "__name__", "")
    return name[2:-2] if name.startswith("__") else name.removeprefix("special_")


def _is_finite(x: Tensor) -> Tensor:
    return x.abs() < torch.inf


def _guarded_where(keep: Tensor, x: Tensor, otherwise: Tensor | float) -> Tensor:
    """Return `torch.where(keep, x, otherwise)`, with its node marked for `is_nan_guard`."""
    result = torch.where(keep, x, otherwise)
    if result.grad_fn is not None:
        result.grad_fn.metadata[_GUARD_KEY] = True  # type: ignore[index]
    return result
