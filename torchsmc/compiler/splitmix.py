"""SplitMix64 (Steele, Lea and Flood, 2014), the source of every compiled random number.

Its state goes up by a constant, and its output is a hash of the state. So it is counter-based: any
thread can compute any number of a stream, without the numbers before it.
"""

from typing import Protocol, Self, TypeVar

GOLDEN_GAMMA = 0x9E3779B97F4A7C15
"""The increment of the state for each output."""


class UInt64Like(Protocol):
    """An unsigned 64-bit integer: products wrap, and right shifts bring in zeros."""

    def __mul__(self, factor: int, /) -> Self: ...
    def __rshift__(self, bits: int, /) -> Self: ...
    def __xor__(self, other: Self, /) -> Self: ...


_W = TypeVar("_W", bound=UInt64Like)


def mix64(state: _W) -> _W:
    """Return the generator's output for a state."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return state ^ (state >> 31)
