"""Counter-based random numbers for the CPU kernel.

Each number is a function of a seed and a counter, so no result depends on the number of threads.
"""

from ..vm.jit_cache import jitable
from ..vm.primitives import primitive
from ..vm.samplers import nth_output

# The counters that derive a seed for each purpose, from the seed of a step or of a row.
FOR_MOVES = 0
FOR_ANCESTORS = 1
FOR_OFFSET = 2  # From the seed of a step.
FOR_SELECTION = 2  # From the seed of a row.
FOR_PILOT = 3
FOR_BLOCKS = 7
FOR_ROWS = 8  # This counter plus i gives the seed of row i.

_SIGNIFICAND = 2**52 - 1

derive_seed = primitive(nth_output)
"""`derive_seed(seed, n)` is the n-th output of the seed's stream, for use as a new seed."""


@jitable
def uniform(seed: int, number: int) -> float:
    """Return the given output of the seed's stream as a uniform strictly between 0 and 1."""
    top_bits = (derive_seed(seed, number) >> 12) & _SIGNIFICAND
    return (top_bits + 0.5) * 2.0**-52
