"""The one way of watching a model: a record of the PyTorch functions that it calls.

The recorder changes nothing and concludes nothing. Whatever is to be learnt of a model is found by
a pass over the calls.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..tensors.pytree import iter_tensors, map_instances
from .score_function import is_scored_by_caller

NONDIFFERENTIABLE_DRAWS = frozenset({"bernoulli", "binomial", "multinomial", "normal", "poisson"})
"""The samplers that take parameters, and pass no gradient to them."""

COMPARISONS = frozenset({"gt", "ge", "lt", "le", "__gt__", "__ge__", "__lt__", "__le__"})
ROUNDINGS = frozenset({"floor", "ceil", "round", "trunc", "sign", "sgn", "heaviside"})
"""The functions that stay in autograd's graph, with a derivative of zero."""

_DRAWS = NONDIFFERENTIABLE_DRAWS | {
    *("rand", "randn", "randint", "randperm", "random", "uniform", "exponential"),
    *("cauchy", "geometric", "log_normal", "standard_gamma", "sample_dirichlet"),
    *("dropout", "gumbel_softmax"),
}
_HOLD_NO_TENSORS = (int, float, torch.Size, torch.dtype, torch.device, type(None))


class RecordedCall(NamedTuple):
    """One call of a PyTorch function.

    Attributes:
        inputs: The tensors among the arguments.
        outputs: The tensors in the result. Empty if the call raised.
        method: The method of the model that was running, if any.
        is_grad_enabled: Whether autograd was on.
        is_for_site: Whether it was part of a draw whose density the library accounts for.
    """

    name: str
    args: Sequence[Any]
    kwargs: Mapping[str, Any]
    inputs: list[Tensor]
    outputs: list[Tensor]
    method: str | None
    is_grad_enabled: bool
    is_for_site: bool

    @property
    def is_draw(self) -> bool:
        """Whether it drew random numbers."""
        return is_draw(self.name, self.kwargs)

    @property
    def is_own_draw(self) -> bool:
        """Whether it is a draw that the model made itself, outside any site."""
        return not self.is_for_site and self.is_draw

    @property
    def requires_grad(self) -> bool:
        """Whether an argument requires a gradient."""
        return any(tensor.requires_grad for tensor in self.inputs)


class CallRecorder(TorchFunctionMode):
    """Records the calls that are made inside a `with` block, which may be entered again.

    Args:
        only: The names of the functions to record, by default all. A record keeps tensors alive.
        copied: The names of the functions whose tensors are recorded as copies, so that their
            values can be read even if the model goes on to write to them.

    Attributes:
        calls: The calls, in order.
        method: The method of the model that is running. The caller sets it.
    """

    def __init__(self, only: Collection[str] | None = None, copied: Collection[str] = ()) -> None:
        super().__init__()
        self.calls: list[RecordedCall] = []
        self.method: str | None = None
        self._only = only
        self._copied = copied

    def record(
        self, name: str, args: Sequence[object], kwargs: Mapping[str, object] | None = None
    ) -> RecordedCall:
        """Append a call, which has no outputs yet. The name need not be one of PyTorch's."""
        inputs = _tensors_in((*args, *kwargs.values()) if kwargs else args)
        is_grad_enabled, is_for_site = torch.is_grad_enabled(), is_scored_by_caller()
        call = RecordedCall(
            name, args, kwargs or {}, inputs, [], self.method, is_grad_enabled, is_for_site
        )
        self.calls.append(call)
        return call

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if self._only is not None and name not in self._only:
            return func(*args, **kwargs)
        if name == "__get__" and not isinstance(attribute := func(*args), Tensor):
            return attribute  # Looking at a shape or a dtype is no use of a tensor.
        is_copied = name in self._copied
        call = self.record(name, *_copies((args, kwargs)) if is_copied else (args, kwargs))
        result = func(*args, **kwargs)
        call.outputs.extend(_tensors_in([_copies(result) if is_copied else result]))
        return result


def is_draw(name: str, kwargs: Mapping[str, Any]) -> bool:
    """Return whether a call of the PyTorch function of this name draws random numbers."""
    is_sampler = name.strip("_").removesuffix("_like") in _DRAWS
    return is_sampler and bool(kwargs.get("training", True))


def _tensors_in(values: Sequence[object]) -> list[Tensor]:
    """Return what `iter_tensors` yields, quickly for the usual tensors and numbers."""
    found = []
    for value in values:
        if isinstance(value, Tensor):
            found.append(value)
        elif not isinstance(value, _HOLD_NO_TENSORS):
            found += iter_tensors(value)
    return found


def _copies(tree: Any) -> Any:
    return map_instances(Tensor.clone, tree)
