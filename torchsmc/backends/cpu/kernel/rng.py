"""Counter-based random numbers for the CPU kernel.

Each number is a function of a seed and a counter, so no result depends on the number of threads.
"""

from ...numerics.samplers import nth_output
from ..vm.jit_cache import jitable
from ..vm.primitives import primitive

_SIGNIFICAND = 2**52 - 1

derive_seed = primitive(nth_output)
"""`derive_seed(seed, n)` is the n-th output of the seed's stream, for use as a new seed."""


@jitable
def uniform(seed: int, number: int) -> float:
    """Return the given output of the seed's stream as a uniform strictly between 0 and 1."""
    top_bits = (derive_seed(seed, number) >> 12) & _SIGNIFICAND
    return (top_bits + 0.5) * 2.0**-52
