"""Stand-ins for the samplers whose use of random numbers depends on their parameters.

An experiment changes some particles or series under fixed random numbers, and looks at the others.
With a rejection sampler, the change would shift the random numbers of all that are drawn after it.
Each stand-in has about the right mean, and draws from the sampler's own support.
"""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class NoRejectionSampling(TorchFunctionMode):
    """Replaces each of those samplers by its stand-in, inside a `with` block."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        substitute = _ROUGH_SAMPLERS.get(getattr(func, "__name__", ""))
        if substitute is None or not args or any(x is not None for x in (kwargs or {}).values()):
            return func(*args, **(kwargs or {}))
        return substitute(*args)


def _rough_count(mean: Tensor, variance: Tensor) -> Tensor:
    normal = mean + variance.sqrt() * torch.randn_like(mean)
    return (normal + torch.rand_like(mean)).floor().relu()


def _rough_poisson(rate: Tensor, *_: object) -> Tensor:
    return _rough_count(rate, rate)


def _rough_binomial(total: Tensor, p: Tensor, *_: object) -> Tensor:
    return _rough_count(total * p, total * p * (1 - p)).minimum(total)


def _rough_gamma(concentration: Tensor, *_: object) -> Tensor:
    return concentration * (0.5 + torch.rand_like(concentration))


def _rough_dirichlet(concentration: Tensor, *_: object) -> Tensor:
    return torch.nn.functional.normalize(_rough_gamma(concentration), p=1, dim=-1)


_ROUGH_SAMPLERS: dict[str, Callable[..., object]] = {
    "poisson": _rough_poisson,
    "binomial": _rough_binomial,
    "_standard_gamma": _rough_gamma,
    "_sample_dirichlet": _rough_dirichlet,
}
