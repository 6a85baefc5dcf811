"""The draws that compartment models are made of. Call them inside `transition`."""

from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Binomial, Gamma


def euler_multinomial(count: Tensor, *rates: Tensor | float, dt: Tensor | float) -> Any:
    """How many of `count` individuals leave in the time `dt`, by each of some competing ways.

    Each leaves with probability 1 - exp(-dt sum(rates)), by a way in proportion to its rate, so
    no more leave than there are. A negative rate gives NaN, which a filter reports.

    Args:
        count: How many there are, for each particle. One that is not whole stands for the nearest
            number of individuals, and at least one. The last of them to leave takes what is left.
        *rates: For each way out, the rate per individual: a number or a tensor.
        dt: The length of the step, in the rates' unit of time.

    Returns:
        A tensor for one rate, and a tuple with one for each of several.

    Example:
        >>> recovered, died = euler_multinomial(torch.full((500,), 40.0), 2.0, 0.1, dt=1 / 7)
        >>> bool((recovered + died <= 40).all())
        True

    Reference:
        Breto, He, Ionides and King (2009), Time series analysis via mechanistic models.
    """
    if not rates or any(isinstance(rate, list | tuple) for rate in rates):
        raise TypeError("give each rate as an argument: euler_multinomial(count, a, b, dt=dt)")
    if not isinstance(count, Tensor):
        raise TypeError(f"count must be a tensor with an entry for each particle, got {count!r}")
    real = count if count.is_floating_point() else count.to(torch.get_default_dtype())
    given = (torch.as_tensor(rate, dtype=real.dtype, device=real.device) for rate in rates)
    valid = [torch.where(rate >= 0, rate, torch.nan) for rate in given]
    from_here = list(accumulate(valid[::-1]))[::-1]
    left, exits = _binomial(real, -torch.expm1(from_here[0] * -dt)), []
    for rate, total in zip(valid[:-1], from_here, strict=False):
        exits.append(_binomial(left, torch.where(total == 0, 0.0, rate / total)))
        left = left - exits[-1]
    return (*exits, left) if exits else left


def gamma_white_noise(sigma: Tensor | float, dt: Tensor | float, like: Tensor) -> Tensor:
    """An increment of mean `dt` and variance `sigma^2 dt` for each entry of `like`.

    Multiply a rate by this over `dt`, to give it noise that keeps it positive. With a `sigma` of
    zero it is `dt`.

    Reference:
        Breto and Ionides (2011), Compound Markov counting processes and their applications to
        modeling infinitesimally over-dispersed systems.
    """
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    sigma = torch.as_tensor(sigma, dtype=dtype, device=like.device)
    variance = torch.where(sigma >= 0, sigma * sigma, torch.nan)
    quiet = variance < 1e-30
    shape = torch.broadcast_tensors(dt / torch.where(quiet, 1.0, variance), like)[0]
    return torch.where(quiet, dt, Gamma(shape, 1.0, validate_args=False).rsample() * variance)


class _Exits(Binomial):
    """It lets a NaN through. Being a distribution, it shows a filter how many it is drawn from."""

    arg_constraints = {}  # noqa: RUF012


def _binomial(count: Tensor, chance: Tensor) -> Tensor:
    """PyTorch's own strands a fraction, and gives 0 for a count of 0 even if the chance is NaN."""
    count = count.detach().clamp(min=0)
    individuals = count.round().maximum(count > 0)
    leaving = _Exits(individuals, chance).sample()
    return torch.where(leaving == individuals, count, leaving) + 0 * chance
