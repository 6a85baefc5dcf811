"""The memory layout of an instruction, and of the frame in which a routine runs."""

from ctypes import c_double, c_int32, c_int64
from typing import Annotated

from ....compiler.ir.segments import NUM_SEGMENTS
from ...numerics.vectors import LANES
from .structs import CArray, dtype_of

TILE_SIZE = 256
"""The particles in a tile, and so in a register."""

BINS = 64
"""The bins by which RQMC draws sort their keys. More would gain next to nothing."""

_SegmentArray = Annotated[CArray[int], c_int64 * NUM_SEGMENTS]
LaneArray = Annotated[CArray[int], c_int32 * (TILE_SIZE + LANES)]


class Frame:
    """The arguments that one thread passes to the interpreter, and its scratch memory."""

    registers: int  # The address of the thread's registers.
    count: int  # How many particles the tile has.
    start: int  # The index of its first particle, which is the counter of the random draws.
    seed: int  # The seed of the random draws.
    indices: int  # The address of an int32 ancestor for each lane. With 0, `gather` is `load`.
    table: int  # The address of this batch element's row of the offset table, for `fetch`.
    address: _SegmentArray  # Where each segment starts.
    stride: _SegmentArray  # The bytes in a float32 column. A float64 column takes two.
    first: _SegmentArray  # The index in a column of the tile's first entry.
    pending: LaneArray  # The lanes whose draws were rejected.
    # Scratch memory for an RQMC draw:
    bins: LaneArray  # The bin of each lane's key.
    positions: LaneArray  # How many lanes came before it in that bin.
    starts: Annotated[CArray[int], c_int32 * BINS]  # The size of each bin, then its first rank.
    draws: Annotated[CArray[float], c_double * TILE_SIZE]  # The draw for each rank.


FRAME = dtype_of(Frame)

# The words of an instruction, each an int32. A register is given by its offset in bytes.
CODE = 0  # Which instruction it is.
RESULT = 1  # The register that it writes.
OPERANDS = 2  # The first of the three registers that it may read.
# Bits 0 to 2 say which operands differ between lanes, and bit 3 whether the result does.
# A register that is the same in all lanes holds only one vector.
VARYING = 5
SEGMENT = 6  # The segment that it touches. A literal is a float64 in this word and the next.
OFFSET = 7  # The column or slot in that segment, or the number of a draw.
INSTRUCTION_WORDS = 8
