"""Random numbers as pure arithmetic on a key and a counter, so that they fuse with the step.

The generator is SplitMix64. Each call of a program takes a fresh key, its place in that stream,
from PyTorch's generator.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ...compiler.splitmix import GOLDEN_GAMMA, mix64
from ...tensors.context import is_host

aten = torch.ops.aten

Shape = tuple[int, ...]

_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(6))


def splitmix64(counter: Tensor) -> Tensor:
    """The output of SplitMix64 when its state has advanced from 0 `counter` times."""
    return mix64(_Unsigned(counter) * GOLDEN_GAMMA).bits


@dataclass(frozen=True)
class _Unsigned:
    """An int64 tensor as a `Word`."""

    bits: Tensor

    def __mul__(self, factor: int) -> "_Unsigned":
        """By a factor of 2^63 or more. C++ may assume that signed products never wrap."""
        unsigned = torch.full((), factor - 2**64, device=self.bits.device).to(torch.uint64)
        return _Unsigned((self.bits.to(torch.uint64) * unsigned).to(torch.int64))

    def __rshift__(self, places: int) -> "_Unsigned":
        return _Unsigned(_top(self.bits, 64 - places))

    def __xor__(self, other: "_Unsigned") -> "_Unsigned":
        return _Unsigned(self.bits ^ other.bits)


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
        self.key = key
        self.batch_dims = batch_dims
        self.taken = 0

    def uniform(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Uniform on [0, 1), with every bit of the significand drawn."""
        bits = 53 if dtype == torch.float64 else 24
        return _top(self._bits(shape), bits).to(dtype) * 2.0**-bits

    def signed(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Uniform on [-1, 1], never 0, and as fine near 0 as 64 bits allow."""
        return (self._bits(shape) | 1).to(dtype) * 2.0**-63

    def exponential(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Exponential of mean 1."""
        return _exponential(_top(self._bits(shape), 62), 62, dtype)

    def normal(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Standard normal, by Box and Muller (1958).

        In float32 the radius takes 40 bits and reaches 7.5, where PyTorch's own stops at 5.8.
        """
        if dtype == torch.float64:
            radius = (2 * self.exponential(shape, dtype)).sqrt()
            return radius * (math.pi * (self.uniform(shape, dtype) - 0.5)).sin()
        bits = self._bits(shape)
        radius = (2 * _exponential(_top(bits, 40), 40, dtype)).sqrt()
        return radius * _sin_pi(((bits & (2**24 - 1)).to(dtype) - (2**23 - 0.5)) * 2.0**-24)

    def _bits(self, shape: Shape) -> Tensor:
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
    square = x * x
    total = torch.full_like(x, _SINE[-1])
    for coefficient in _SINE[-2::-1]:
        total = total * square + coefficient
    return total * x


def _bernoulli(
    noise: Noise, shape: Shape, dtype: torch.dtype, like: Tensor, p: Tensor | None = None
) -> Tensor:
    p = like if p is None else p
    # The second term turns a NaN among the probabilities into a NaN among the draws.
    return ((noise.uniform(shape, p.dtype) < p) + 0 * p.detach()).to(dtype)


def _normal(
    noise: Noise,
    shape: Shape,
    dtype: torch.dtype,
    mean: Tensor | float = 0,
    std: Tensor | float = 1,
    *_: object,
) -> Tensor:
    return (mean + std * noise.normal(shape, dtype)).detach()


def _uniform(
    noise: Noise, shape: Shape, dtype: torch.dtype, _: object, low: float = 0, high: float = 1
) -> Tensor:
    return low + (high - low) * noise.uniform(shape, dtype)


def _with_rate(
    noise: Noise, shape: Shape, dtype: torch.dtype, _: object, rate: float = 1
) -> Tensor:
    return noise.exponential(shape, dtype) / rate


def _cauchy(
    noise: Noise, shape: Shape, dtype: torch.dtype, _: object, median: float = 0, scale: float = 1
) -> Tensor:
    """The angle is measured from the pole, where a float is finest, so the tails are whole."""
    return median + scale / (math.pi / 2 * noise.signed(shape, dtype)).tan()


DRAWS: dict[object, Callable[..., Tensor]] = {
    aten.rand: lambda noise, shape, dtype, *_: noise.uniform(shape, dtype),
    aten.randn: lambda noise, shape, dtype, *_: noise.normal(shape, dtype),
    aten.uniform_: _uniform,
    aten.normal: _normal,
    aten.normal_: lambda noise, shape, dtype, _, *rest: _normal(noise, shape, dtype, *rest),
    aten.exponential_: _with_rate,
    aten.cauchy_: _cauchy,
    aten.bernoulli: _bernoulli,
}
"""The draws that fuse, from (noise, shape, dtype, *arguments). Any other calls PyTorch's own."""
DRAWS |= {aten.rand_like: DRAWS[aten.rand], aten.randn_like: DRAWS[aten.randn]}
