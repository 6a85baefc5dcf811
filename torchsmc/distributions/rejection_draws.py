"""Replaces the draws of rejection samplers, so that two calls of a method get the same noise."""

from collections.abc import Callable, Mapping, Sequence

from torch import Tensor
from torch.overrides import TorchFunctionMode

_MEANS: dict[str, Callable[..., Tensor]] = {
    "poisson": lambda rate, *_: rate.clone(),
    "binomial": lambda count, chance, *_: count * chance,
    "_standard_gamma": lambda shape, *_: shape.clone(),
    "_sample_dirichlet": lambda shapes, *_: shapes / shapes.sum(-1, keepdim=True),
}


class MeansForRejectionDraws(TorchFunctionMode):
    """Replaces a draw by its mean, if how many random numbers it uses depends on its parameters.

    Otherwise a change to one particle would change the noise of all the particles after it.
    """

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        mean = _MEANS.get(getattr(func, "__name__", ""))
        return mean(*args) if mean and args else func(*args, **(kwargs or {}))
