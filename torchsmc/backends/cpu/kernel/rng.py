"""The kernel's own random numbers. Each follows from a seed and a count, whatever the thread."""

from ..vm.jit_cache import jitable
from ..vm.primitives import primitive
from ..vm.samplers import nth_output

# What the numbers that follow from the seed of a step, or of a row of candidates, are for.
FOR_MOVES = 0
FOR_ANCESTORS = 1
FOR_OFFSET = 2  # Of a step.
FOR_PICK = 2  # Of a row.
FOR_PILOT = 3
FOR_PATCHES = 7
FOR_ROWS = 8  # From here, the seed of each row.

_SIGNIFICAND = 2**52 - 1

derived = primitive(nth_output)
"""`derived(seed, number)` is that number of the seed's stream, which serves as a seed in turn."""


@jitable
def uniform(seed: int, number: int) -> float:
    """The same, as a number strictly between 0 and 1."""
    top_bits = (derived(seed, number) >> 12) & _SIGNIFICAND
    return (top_bits + 0.5) * 2.0**-52
