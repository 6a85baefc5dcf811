"""Records which tensors a model's methods use, and whether they draw random numbers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...distributions.safe_grad import is_root
from ...distributions.score_function import is_scored_by_caller
from ...tensors.pytree import iter_tensors, requires_grad

_SELECTORS = {"where", "masked_fill", "nan_to_num", "nansum", "nanmean", "fmax", "fmin"}
_NONDIFFERENTIABLE_DRAWS = {
    "bernoulli",
    "binomial",
    "multinomial",
    "normal",
    "poisson",
}
_DRAWS = _NONDIFFERENTIABLE_DRAWS | {
    *("rand", "randn", "randint", "randperm", "random", "uniform", "exponential"),
    *("cauchy", "geometric", "log_normal", "standard_gamma", "sample_dirichlet"),
    *("dropout", "gumbel_softmax"),
}


class TensorUseRecorder(TorchFunctionMode):
    """Finds a model's tensors wherever it keeps them: as attributes, in closures or as globals.

    Attributes:
        captured: The tensors that were used, but not created, while the recorder was active.
        method: The name of the model's method that is running. The caller sets it.
        random: The methods that drew random numbers.
        draw_sizes: The number of elements in each draw.
        differentiable_methods: The methods that used a tensor that requires a gradient.
        detached: The methods that used such a tensor without passing its gradient on.
        selecting: The methods that chose between values, and so may leave some unused.
        root_taking: The methods that took a root of a tensor that requires a gradient.
    """

    def __init__(self) -> None:
        super().__init__()
        self.captured: list[Tensor] = []
        self.method: str | None = None
        self.random: set[str] = set()
        self.draw_sizes: list[int] = []
        self.differentiable_methods: set[str] = set()
        self.detached: set[str] = set()
        self.selecting: set[str] = set()
        self.root_taking: set[str] = set()
        self._known: dict[int, Tensor] = {}

    def ignore(self, tree: object) -> None:
        """Mark the tensors of `tree` as not belonging to the model."""
        self._known.update((id(tensor), tensor) for tensor in iter_tensors(tree))

    def record_use(self, tree: object) -> list[Tensor]:
        """Record the tensors of `tree` as used, and return them."""
        used = list(iter_tensors(tree))
        self.captured += [tensor for tensor in used if id(tensor) not in self._known]
        self.ignore(used)
        return used

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        if name == "__get__":  # Looking at a shape or a dtype is no use of a tensor.
            result = func(*args, **kwargs)
            if not isinstance(result, Tensor):
                return result
        used = self.record_use((args, kwargs))
        draws = is_draw(name, kwargs) and not is_scored_by_caller()
        if self.method is not None:
            self._record_call(self.method, name, used, draws)
            if is_root(name, args) and requires_grad(used):
                self.root_taking.add(self.method)
            if name == "__getitem__" and isinstance(args[1], str):
                raise ValueError(
                    f"{args[1]!r} is looked up in a tensor. For the columns of a data frame by "
                    "name, pass inputs=dict(frame)."
                )
            if name == "tensor" and args:
                _check_not_truncated(args[0], kwargs.get("dtype"))
        result = func(*args, **kwargs)
        self.ignore(result)
        if draws and self.method is not None:
            self.draw_sizes += [tensor.numel() for tensor in iter_tensors(result)]
        return result

    def _record_call(self, method: str, name: str, used: list[Tensor], draws: bool) -> None:
        if draws:
            self.random.add(method)
        if name in _SELECTORS:
            self.selecting.add(method)
        if any(tensor.requires_grad for tensor in used):
            self.differentiable_methods.add(method)
            if (
                name in _NONDIFFERENTIABLE_DRAWS or not torch.is_grad_enabled()
            ) and not is_scored_by_caller():
                self.detached.add(method)


def is_draw(name: str, kwargs: Mapping[str, object]) -> bool:
    """Return whether the PyTorch function of this name draws random numbers."""
    return name.strip("_").removesuffix("_like") in _DRAWS and bool(kwargs.get("training", True))


def _check_not_truncated(number: object, dtype: torch.dtype | None) -> None:
    """Raise if a fraction is being cast to an integer dtype.

    `Normal(integers, 0.5)` silently gives its scale the dtype of its mean.
    """
    if isinstance(number, float) and dtype and not dtype.is_floating_point and number % 1:
        raise ValueError(
            f"the number {number} would be rounded to match an integer tensor; "
            "convert that tensor with .float() or .double() first"
        )
