"""Watches a model's methods run, to learn which tensors they use and whether they draw."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..tree import tensors_in

_DISCRETE_DRAWS = {"bernoulli", "binomial", "multinomial", "poisson"}
_DRAWS = _DISCRETE_DRAWS | {
    *("rand", "randn", "randint", "randperm", "random", "normal", "uniform", "exponential"),
    *("cauchy", "geometric", "log_normal", "standard_gamma", "sample_dirichlet"),
    *("dropout", "gumbel_softmax"),
}


class Watcher(TorchFunctionMode):
    """Finds a model's tensors wherever it keeps them: as attributes, in closures or as globals.

    Attributes:
        held: The tensors that were used but not made under the watcher.
        method: The model's method now running, which the caller sets.
        random: The methods that drew random numbers.
        detached: The methods that used a tensor that requires a gradient without passing one on.
    """

    def __init__(self) -> None:
        super().__init__()
        self.held: list[Tensor] = []
        self.method: str | None = None
        self.random: set[str] = set()
        self.detached: set[str] = set()
        self._known: dict[int, Tensor] = {}

    def ignore(self, tree: Any) -> None:
        """Count these tensors as not the model's."""
        self._known.update((id(tensor), tensor) for tensor in tensors_in(tree))

    def notice(self, tree: Any) -> list[Tensor]:
        """Count the tensors of `tree` as used, and return them."""
        used = list(tensors_in(tree))
        self.held += [tensor for tensor in used if id(tensor) not in self._known]
        self.ignore(used)
        return used

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").strip("_").removesuffix("_like")
        if name == "get":  # Looking at a shape or a dtype is no use of a tensor.
            result = func(*args, **kwargs)
            if not isinstance(result, Tensor):
                return result
        used = self.notice((args, kwargs))
        if self.method is not None:
            self._note(self.method, name, used)
            if name == "tensor" and args:
                _refuse_rounding(args[0], kwargs.get("dtype"))
        result = func(*args, **kwargs)
        self.ignore(result)
        return result

    def _note(self, method: str, name: str, used: list[Tensor]) -> None:
        if name in _DRAWS:
            self.random.add(method)
        blocks_gradient = name in _DISCRETE_DRAWS or not torch.is_grad_enabled()
        if blocks_gradient and any(tensor.requires_grad for tensor in used):
            self.detached.add(method)


def _refuse_rounding(number: Any, dtype: torch.dtype | None) -> None:
    """`Normal(integers, 0.5)` silently gives its number the dtype of its tensor."""
    if isinstance(number, float) and dtype and not dtype.is_floating_point and number % 1:
        raise ValueError(
            f"the number {number} would be rounded to match an integer tensor; "
            "convert that tensor with .float() or .double() first"
        )
