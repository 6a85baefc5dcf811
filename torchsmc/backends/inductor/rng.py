"""A counter-based random number generator, whose pure arithmetic fuses with the step.

The generator is SplitMix64. Each call of a program draws a fresh key from PyTorch's generator, and
uses it as an offset into the SplitMix64 sequence.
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
    """Return the output of SplitMix64 after its state has advanced `counter` times from 0."""
    return mix64(_Unsigned(counter) * GOLDEN_GAMMA).bits


@dataclass(frozen=True)
class _Unsigned:
    """An int64 tensor with unsigned arithmetic, as a `UInt64Like`."""

    bits: Tensor

    def __mul__(self, factor: int) -> "_Unsigned":
        """Multiply by 2^63 or more, in uint64: signed overflow is undefined in C++."""
        unsigned = torch.full((), factor - 2**64, device=self.bits.device).to(torch.uint64)
        return _Unsigned((self.bits.to(torch.uint64) * unsigned).to(torch.int64))

    def __rshift__(self, shift: int) -> "_Unsigned":
        return _Unsigned(_high_bits(self.bits, 64 - shift))

    def __xor__(self, other: "_Unsigned") -> "_Unsigned":
        return _Unsigned(self.bits ^ other.bits)


def _high_bits(z: Tensor, bits: int) -> Tensor:
    """Return the highest `bits` bits as a non-negative number. PyTorch's shift keeps the sign."""
    return (z >> (64 - bits)) & (2**bits - 1)


class FusedGenerator:
    """Draws random tensors from the counters that follow `key`, using each counter once.

    Args:
        key: A scalar int64 tensor.
        batch_dims: How many batch dimensions follow the particle dimension.
    """

    def __init__(self, key: Tensor, batch_dims: int = 0) -> None:
        self.key = key
        self.batch_dims = batch_dims
        self.num_drawn = 0

    def uniform(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Draw uniforms on [0, 1), with every bit of the significand random."""
        bits = 53 if dtype == torch.float64 else 24
        return _high_bits(self._bits(shape), bits).to(dtype) * 2.0**-bits

    def signed(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Draw uniforms on [-1, 1], never 0, and as finely spaced near 0 as 64 bits allow."""
        return (self._bits(shape) | 1).to(dtype) * 2.0**-63

    def exponential(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Draw exponentials with mean 1."""
        return _exponential(_high_bits(self._bits(shape), 62), 62, dtype)

    def normal(self, shape: Shape, dtype: torch.dtype) -> Tensor:
        """Draw standard normals by the method of Box and Muller (1958).

        In float32 the radius takes 40 bits and reaches 7.5, where PyTorch's own stops at 5.8.
        """
        if dtype == torch.float64:
            radius = (2 * self.exponential(shape, dtype)).sqrt()
            return radius * (math.pi * (self.uniform(shape, dtype) - 0.5)).sin()
        bits = self._bits(shape)
        radius = (2 * _exponential(_high_bits(bits, 40), 40, dtype)).sqrt()
        return radius * _sin_pi(((bits & (2**24 - 1)).to(dtype) - (2**23 - 0.5)) * 2.0**-24)

    def _bits(self, shape: Shape) -> Tensor:
        size = math.prod(shape)
        counter = torch.arange(self.num_drawn, self.num_drawn + size, device=self.key.device)
        self.num_drawn += size
        # Neighbours in memory take neighbouring counters: particles are innermost.
        lead = max(1, len(shape) - self.batch_dims)
        order = [*reversed(range(lead, len(shape))), *range(min(lead, len(shape)))]
        counter = counter.view([shape[dim] for dim in order])
        return splitmix64(self.key + counter.permute([order.index(d) for d in range(len(shape))]))


def _exponential(integers: Tensor, bits: int, dtype: torch.dtype) -> Tensor:
    return -((integers.to(dtype) + 0.5) * 2.0**-bits).log()


def _sin_pi(x: Tensor) -> Tensor:
    """Return sin(pi x) on [-1/2, 1/2] to float32 precision, without range reduction."""
    if not is_host(x.device):  # A GPU's sine is fast, and keeps the expression short.
        return (math.pi * x).sin()
    square = x * x
    total = torch.full_like(x, _SINE[-1])
    for coefficient in _SINE[-2::-1]:
        total = total * square + coefficient
    return total * x


def _bernoulli(
    generator: FusedGenerator,
    shape: Shape,
    dtype: torch.dtype,
    like: Tensor,
    p: Tensor | None = None,
) -> Tensor:
    p = like if p is None else p
    # The second term turns a NaN among the probabilities into a NaN among the draws.
    return ((generator.uniform(shape, p.dtype) < p) + 0 * p.detach()).to(dtype)


def _normal(
    generator: FusedGenerator,
    shape: Shape,
    dtype: torch.dtype,
    mean: Tensor | float = 0,
    std: Tensor | float = 1,
    *_: object,
) -> Tensor:
    return (mean + std * generator.normal(shape, dtype)).detach()


def _uniform(
    generator: FusedGenerator,
    shape: Shape,
    dtype: torch.dtype,
    _: object,
    low: float = 0,
    high: float = 1,
) -> Tensor:
    return low + (high - low) * generator.uniform(shape, dtype)


def _exponential_with_rate(
    generator: FusedGenerator, shape: Shape, dtype: torch.dtype, _: object, rate: float = 1
) -> Tensor:
    return generator.exponential(shape, dtype) / rate


def _cauchy(
    generator: FusedGenerator,
    shape: Shape,
    dtype: torch.dtype,
    _: object,
    median: float = 0,
    scale: float = 1,
) -> Tensor:
    """Draw Cauchy variates.

    The angle is measured from the tangent's pole. Floats are densest there, so the tails are not
    truncated.
    """
    return median + scale / (math.pi / 2 * generator.signed(shape, dtype)).tan()


DRAWS: dict[object, Callable[..., Tensor]] = {
    aten.rand: lambda generator, shape, dtype, *_: generator.uniform(shape, dtype),
    aten.randn: lambda generator, shape, dtype, *_: generator.normal(shape, dtype),
    aten.uniform_: _uniform,
    aten.normal: _normal,
    aten.normal_: lambda generator, shape, dtype, _, *rest: _normal(generator, shape, dtype, *rest),
    aten.exponential_: _exponential_with_rate,
    aten.cauchy_: _cauchy,
    aten.bernoulli: _bernoulli,
}
"""Fused samplers, which take (generator, shape, dtype, *arguments). Other draws use PyTorch's."""
DRAWS |= {aten.rand_like: DRAWS[aten.rand], aten.randn_like: DRAWS[aten.randn]}
