"""Random numbers as pure arithmetic on a key and a counter, so that they fuse with the step.

The generator is SplitMix64 (Steele, Lea and Flood, 2014): number n of a stream is a hash of n
times a constant. Each call of a program takes a fresh key, its place in that stream, from
PyTorch's generator.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ...tensors.context import is_host

aten = torch.ops.aten

_GAMMA = 0x9E3779B97F4A7C15
_MIXERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6))


def splitmix64(counter: Tensor) -> Tensor:
    """The output of SplitMix64 when its state has advanced from 0 `counter` times."""
    z = _times(counter, _GAMMA)
    z = _times(z ^ _top(z, 34), _MIXERS[0])
    z = _times(z ^ _top(z, 37), _MIXERS[1])
    return z ^ _top(z, 33)


def _times(z: Tensor, factor: int) -> Tensor:
    """The product modulo 2^64. It is unsigned, since C++ may assume that signed ones never wrap."""
    unsigned = torch.full((), factor - 2**64, device=z.device).to(torch.uint64)
    return (z.to(torch.uint64) * unsigned).to(torch.int64)


def _top(z: Tensor, bits: int) -> Tensor:
    """The highest bits as a non-negative number. PyTorch shifts with the sign."""
    return (z >> (64 - bits)) & (2**bits - 1)


class Noise:
    """Hands out the numbers that follow `key`, each once.

    Args:
        key: An int64 tensor with no dimensions.
        batch_dims: How many batch dimensions follow the particles'.
    """

    def __init__(self, key: Tensor, batch_dims: int = 0) -> None:
        self.key, self.batch_dims, self.taken = key, batch_dims, 0

    def uniform(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Uniform on [0, 1), with every bit of the significand drawn."""
        bits = 53 if dtype == torch.float64 else 24
        return _top(self._bits(shape), bits).to(dtype) * 2.0**-bits

    def signed(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Uniform on [-1, 1], never 0, and as fine near 0 as 64 bits allow."""
        return (self._bits(shape) | 1).to(dtype) * 2.0**-63

    def exponential(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Exponential of mean 1."""
        return _exponential(_top(self._bits(shape), 62), 62, dtype)

    def normal(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        """Standard normal, by Box and Muller (1958).

        In float32 the radius takes 40 bits and reaches 7.5, where PyTorch's own stops at 5.8.
        """
        if dtype == torch.float64:
            radius = (2 * self.exponential(shape, dtype)).sqrt()
            return radius * (math.pi * (self.uniform(shape, dtype) - 0.5)).sin()
        bits = self._bits(shape)
        radius = (2 * _exponential(_top(bits, 40), 40, dtype)).sqrt()
        return radius * _sin_pi(((bits & (2**24 - 1)).to(dtype) - (2**23 - 0.5)) * 2.0**-24)

    def _bits(self, shape: tuple[int, ...]) -> Tensor:
        size = math.prod(shape)
        counter = torch.arange(self.taken, self.taken + size, device=self.key.device)
        self.taken += size
        # Neighbours in memory take neighbouring counters: particles are innermost.
        lead = max(1, len(shape) - self.batch_dims)
        order = [*reversed(range(lead, len(shape))), *range(min(lead, len(shape)))]
        counter = counter.view([shape[dim] for dim in order])
        return splitmix64(self.key + counter.permute([order.index(d) for d in range(len(shape))]))


def _exponential(whole: Tensor, bits: int, dtype: torch.dtype) -> Tensor:
    return -((whole.to(dtype) + 0.5) * 2.0**-bits).log()


def _sin_pi(x: Tensor) -> Tensor:
    """sin(pi x) on [-1/2, 1/2] to float32's precision, without the library's range reduction."""
    if not is_host(x.device):  # A GPU's own is quick, and keeps the kernel's expression short.
        return (math.pi * x).sin()
    square, total = x * x, torch.full_like(x, _SINE[-1])
    for coefficient in _SINE[-2::-1]:
        total = total * square + coefficient
    return total * x


def _bernoulli(noise: Noise, shape: Any, dtype: torch.dtype, like: Tensor, p: Any = None) -> Tensor:
    p = like if p is None else p
    # The second term turns a NaN among the probabilities into a NaN among the draws.
    return ((noise.uniform(shape, p.dtype) < p) + 0 * p.detach()).to(dtype)


def _normal(
    noise: Noise, shape: Any, dtype: torch.dtype, mean: Any = 0, std: Any = 1, *_: Any
) -> Any:
    return (mean + std * noise.normal(shape, dtype)).detach()


def _uniform(noise: Noise, shape: Any, dtype: Any, _: Any, low: Any = 0, high: Any = 1) -> Tensor:
    return low + (high - low) * noise.uniform(shape, dtype)


def _cauchy(
    noise: Noise, shape: Any, dtype: Any, _: Any, median: Any = 0, scale: Any = 1
) -> Tensor:
    """The angle is measured from the pole, where a float is finest, so the tails are whole."""
    return median + scale / (math.pi / 2 * noise.signed(shape, dtype)).tan()


DRAWS: dict[Any, Any] = {
    aten.rand: lambda noise, shape, dtype, *_: noise.uniform(shape, dtype),
    aten.randn: lambda noise, shape, dtype, *_: noise.normal(shape, dtype),
    aten.uniform_: _uniform,
    aten.normal: _normal,
    aten.normal_: lambda noise, shape, dtype, _, *rest: _normal(noise, shape, dtype, *rest),
    aten.exponential_: lambda noise, shape, dtype, _, rate=1: (
        noise.exponential(shape, dtype) / rate
    ),
    aten.cauchy_: _cauchy,
    aten.bernoulli: _bernoulli,
}
"""The draws that fuse, from (noise, shape, dtype, *arguments). Any other calls PyTorch's own."""
DRAWS |= {aten.rand_like: DRAWS[aten.rand], aten.randn_like: DRAWS[aten.randn]}
