"""An interpreter of vector instructions, built once with Numba and then used for every model.

A program runs on a block of up to 256 particles at a time, so that its registers stay in the
first-level cache and each instruction is one short vector loop. `instructions` is the table of
what it can do, written in the arithmetic of `vectors`.
"""
