"""Random draws that mask invalid parameters, where PyTorch's would raise.

On CUDA that error is a device-side assert, after which every CUDA call of the process fails.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Size, Tensor
from torch.overrides import TorchFunctionMode

from ..tensors.context import is_host


class _Parameter(NamedTuple):
    """The argument that a sampler checks: its position, its keyword, and the test of validity."""

    position: int
    keyword: str
    is_valid: Callable[[Tensor], Tensor]


def _is_probability(p: Tensor) -> Tensor:
    return (p >= 0) & (p <= 1)


def _are_weights(weights: Tensor) -> Tensor:
    return ((weights >= 0) & (weights < torch.inf)).all(-1) & (weights.sum(-1) > 0)


_CHECKED = {
    "poisson": _Parameter(0, "input", lambda rate: rate >= 0),
    "normal": _Parameter(1, "std", lambda scale: scale >= 0),
    "bernoulli": _Parameter(0, "input", _is_probability),
    "bernoulli_": _Parameter(1, "p", _is_probability),
    "multinomial": _Parameter(0, "input", _are_weights),
    "binomial": _Parameter(0, "count", lambda count: ~count.isnan()),  # It would loop for ever.
}
_HARMLESS = 0.5  # It is valid for each of those samplers.


def _normal(mean: Tensor | float, std: Tensor) -> Tensor:
    """Draw as `torch.normal` does, but without its check of `std`, which reads the device."""
    shape = torch.broadcast_shapes(getattr(mean, "shape", ()), std.shape)
    return (mean + std * torch.randn(shape, dtype=std.dtype, device=std.device)).detach()


class MaskedDraws(TorchFunctionMode):
    """Gives harmless parameters to the invalid entries of each draw in a `with` block.

    If a parameter's shape starts with `leading_shape`, its mask is kept in `invalid`. Otherwise
    its entries cannot be matched to particles, and the draw is NaN where they were invalid.

    Args:
        leading_shape: The shape of the particles, without their event dimensions.
        may_look: Whether tensors may be read on the host. A valid draw then needs no mask.
        matches_entries: If false, only the rows of `multinomial` are matched to `leading_shape`.
        samplers: The names of the samplers to guard. By default all are guarded.

    Attributes:
        invalid: Masks of shape `leading_shape`.
        may_be_nan: Whether a draw may have been made NaN.
    """

    def __init__(
        self,
        leading_shape: Sequence[int] = (),
        may_look: bool = False,
        matches_entries: bool = True,
        samplers: Collection[str] = tuple(_CHECKED),
    ) -> None:
        super().__init__()
        self.leading_shape = Size(leading_shape)
        self.may_look = may_look
        self.matches_entries = matches_entries
        self.samplers = samplers
        self.invalid: list[Tensor] = []
        self.may_be_nan = False

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name = getattr(func, "__name__", "")
        if name not in self.samplers:
            return func(*args, **(kwargs or {}))
        checked, args, kwargs = _CHECKED[name], list(args), dict(kwargs or {})
        is_positional = checked.position < len(args)
        parameter = args[checked.position] if is_positional else kwargs.get(checked.keyword)
        if not isinstance(parameter, Tensor) or (name == "bernoulli" and len(args) > 1):
            return func(*args, **kwargs)
        valid = checked.is_valid(parameter)
        if self.may_look and valid.all():
            return func(*args, **kwargs)

        by_row = name == "multinomial"
        is_matched = self._keep_mask(~valid, by_row)
        if by_row and not is_matched:  # An integer draw cannot be NaN.
            if is_host(valid.device):
                return func(*args, **kwargs)
            is_matched = self._keep_mask(~valid.all().expand(self.leading_shape), by_row)
        if name == "normal" and len(args) == 2 and not kwargs and not is_host(valid.device):
            func = _normal
        harmless = parameter.where(valid[..., None] if by_row else valid, _HARMLESS)
        if is_positional:
            args[checked.position] = harmless
        else:
            kwargs[checked.keyword] = harmless
        value = func(*args, **kwargs)
        if is_matched:
            return value
        self.may_be_nan = True
        return value.where(valid, torch.nan)

    def _keep_mask(self, invalid: Tensor, by_row: bool) -> bool:
        """Append the mask to `invalid` if it can be matched to particles. Return whether it can."""
        shape = self.leading_shape
        if by_row:  # `multinomial` takes a matrix, so the particles' dimensions were flattened.
            is_matched = invalid.numel() % shape.numel() == 0
        else:
            is_matched = self.matches_entries and invalid.shape[: len(shape)] == shape
        if is_matched:
            self.invalid.append(invalid.reshape(*shape, -1).any(-1))
        return is_matched


def guarding_binomials() -> MaskedDraws:
    """Return a context in which a binomial draw from a NaN count is NaN, and does not hang."""
    return MaskedDraws(matches_entries=False, samplers=("binomial",))
