"""SplitMix64 (Steele, Lea and Flood, 2014), the source of every compiled random number.

Its state goes up by a constant, and its output is a hash of the state. So any number of a stream
can be had without those before it, in any thread.
"""

from typing import Protocol, Self, TypeVar

GOLDEN_GAMMA = 0x9E3779B97F4A7C15
"""What each number of a stream adds to the state."""


class UInt64Like(Protocol):
    """64 bits, whose products wrap and whose shifts bring in zeros."""

    def __mul__(self, factor: int, /) -> Self: ...
    def __rshift__(self, places: int, /) -> Self: ...
    def __xor__(self, other: Self, /) -> Self: ...


_W = TypeVar("_W", bound=UInt64Like)


def mix64(state: _W) -> _W:
    """The output in this state."""
    state = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9
    state = (state ^ (state >> 27)) * 0x94D049BB133111EB
    return state ^ (state >> 31)
