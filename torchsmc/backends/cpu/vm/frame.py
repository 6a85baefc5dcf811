"""How a program and its surroundings lie in memory."""

from ctypes import c_double, c_int32, c_int64
from typing import Annotated

from .structs import CArray, dtype_of

LANES = 16
"""Particles in a vector. Every array that a program touches is padded to a multiple."""

BLOCK = 256
"""Particles in a register."""

BINS = 64
"""Keys are ranked by which of so many they fall in. More would gain next to nothing."""

# An area is a stretch of memory that instructions name by its number.
CONSTANTS = 0  # The numbers of a run.
STEP_INPUTS = 1  # The numbers of a step.
AREAS = 10  # How many there are. The others are the caller's.

ByArea = Annotated[CArray[int], c_int64 * AREAS]
LaneArray = Annotated[CArray[int], c_int32 * (BLOCK + LANES)]


class Frame:
    """What one thread tells the interpreter."""

    registers: int  # The address of the thread's registers.
    count: int  # How many particles the block has.
    start: int  # The number of its first particle, which counts the random draws.
    seed: int  # That of the draws.
    indices: int  # Where `gather` finds an int32 for each lane. With 0 it is `load`.
    table: int  # Where `fetch` finds the places of this batch member's numbers.
    address: ByArea  # Where the area starts.
    stride: ByArea  # Bytes in a float32 column. One of float64 takes two.
    first: ByArea  # The block's place in a column.
    pending: LaneArray  # The lanes whose draws were rejected.
    # Room for an even draw:
    bins: LaneArray  # The bin of each lane's key.
    places: LaneArray  # How many lanes came before it in that bin.
    starts: Annotated[CArray[int], c_int32 * BINS]  # The size of each bin, then its first rank.
    shocks: Annotated[CArray[float], c_double * BLOCK]  # The draw for each rank.


FRAME = dtype_of(Frame)

# The words of an instruction, each an int32. A register is given by its offset in bytes.
CODE = 0  # Which instruction it is.
RESULT = 1  # The register that it writes.
OPERANDS = 2  # The three that it may read.
# Bits 0 to 2 say which operands differ between lanes, and bit 3 whether the instruction does.
# A register that does not holds one vector.
VARYING = 5
AREA = 6  # The area that it touches. A literal is a float64 in this word and the next.
PLACE = 7  # The column or slot in that area, or the number of a draw.
INSTRUCTION_WORDS = 8  # How many there are.
