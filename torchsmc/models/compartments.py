"""Random draws for compartment models, to be called inside `transition`."""

from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Binomial, Gamma


def euler_multinomial(count: Tensor, *rates: Tensor | float, dt: Tensor | float) -> Any:
    """Draw how many of `count` individuals leave a compartment by each competing route in `dt`.

    Each individual leaves with probability 1 - exp(-dt sum(rates)), and picks a route in proportion
    to its rate. So the total never exceeds `count`. A negative rate gives NaN, which a filter
    reports.

    Args:
        count: The size of the compartment, for each particle. A fractional count stands for the
            nearest number of individuals, and at least one. Whole individuals leave, with the mean
            that the count implies. If all leave, so does the fraction.
        *rates: For each route, the rate per individual: a number or a tensor.
        dt: The length of the step, in the rates' unit of time.

    Returns:
        A tensor if there is one rate, and otherwise a tuple with a tensor for each rate.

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
    remaining_rates = list(accumulate(valid[::-1]))[::-1]
    left = _binomial(real, -torch.expm1(remaining_rates[0] * -dt))
    exits = []
    for rate, total in zip(valid[:-1], remaining_rates, strict=False):
        exits.append(_binomial(left, torch.where(total == 0, 0.0, rate / total)))
        left = left - exits[-1]
    return (*exits, left) if exits else left


def gamma_white_noise(sigma: Tensor | float, dt: Tensor | float, like: Tensor) -> Tensor:
    """Draw a gamma increment of mean `dt` and variance `sigma^2 dt` for each entry of `like`.

    Multiply a rate by `increment / dt` to give it noise that keeps it positive. If `sigma` is zero,
    the increment is `dt`.

    Reference:
        Breto and Ionides (2011), Compound Markov counting processes and their applications to
        modeling infinitesimally over-dispersed systems.
    """
    dtype = like.dtype if like.is_floating_point() else torch.get_default_dtype()
    sigma = torch.as_tensor(sigma, dtype=dtype, device=like.device)
    variance = torch.where(sigma >= 0, sigma * sigma, torch.nan)
    is_noiseless = variance < 1e-30
    shape = torch.broadcast_tensors(dt / torch.where(is_noiseless, 1.0, variance), like)[0]
    return torch.where(
        is_noiseless, dt, Gamma(shape, 1.0, validate_args=False).rsample() * variance
    )


class _UnvalidatedBinomial(Binomial):
    """A binomial that accepts NaN.

    Drawing through a distribution, and not `torch.binomial`, lets a filter check the number of
    trials.
    """

    arg_constraints = {}  # noqa: RUF012


def _binomial(count: Tensor, probability: Tensor) -> Tensor:
    """Draw a binomial from a count that may be fractional, and pass on a NaN probability.

    PyTorch's own sampler leaves a fraction behind for ever, and returns 0 for a count of 0 even if
    the probability is NaN. The draw is scaled to the count and rounded at random, so that its mean
    is `count * probability`.
    """
    count = count.detach().clamp(min=0)
    individuals = count.round().maximum(count > 0)
    leaving = _UnvalidatedBinomial(individuals, probability).sample()
    rounded = leaving + (leaving * (count / individuals - 1) + torch.rand_like(leaving)).floor()
    return torch.where(leaving == individuals, count, rounded) + 0 * probability
