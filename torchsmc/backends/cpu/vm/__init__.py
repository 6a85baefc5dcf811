"""A virtual machine that runs the IR on a CPU. Numba builds it once, and it serves every model.

`assembler` turns terms into routines of instructions, and `interpreter` runs a routine on a tile of
up to 256 particles at a time. So the registers stay in the first-level cache, and each instruction
is one short SIMD loop. `instructions` implements each instruction, in the arithmetic of `vectors`.
"""
