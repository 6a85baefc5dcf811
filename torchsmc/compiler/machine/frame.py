"""How a program and its surroundings lie in memory."""

import numpy as np

LANES = 16
"""Particles in a vector. Every array that a program touches is padded to a multiple."""

BLOCK = 256
"""Particles in a register."""

AREAS = 10
CONSTANTS, ROW = 0, 1
"""The areas that hold the numbers of a run and those of a step. The others are the caller's."""

FRAME = np.dtype(
    [
        ("registers", "i8"),
        ("count", "i8"),  # Of the particles in the block.
        ("start", "i8"),  # The number of its first particle, which counts the random draws.
        ("seed", "u8"),
        ("indices", "i8"),  # Where `gather` finds an int32 for each lane. With 0 it is `load`.
        ("table", "i8"),  # Where `fetch` finds the places of this batch member's numbers.
        ("address", "i8", AREAS),
        ("stride", "i8", AREAS),  # Bytes in a float32 column. One of float64 takes two.
        ("first", "i8", AREAS),  # The block's place in a column.
        ("pending", "i4", BLOCK + LANES),  # The lanes whose draws were rejected.
    ],
    align=True,
)
"""What one thread tells the interpreter."""

CODE, RESULT, OPERANDS, VARYING, AREA, PLACE, WORDS = 0, 1, 2, 5, 6, 7, 8
"""An instruction is eight int32. Registers are given by their offsets in bytes. Bits 0 to 2 of
`VARYING` say which operands differ between lanes, and bit 3 whether the instruction does: a
register that does not holds one vector. A literal is a float64 in the last two words."""
