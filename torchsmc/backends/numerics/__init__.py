"""Random draws and elementary functions, written once for both kernels.

Each function emits LLVM code as it runs, in the arithmetic of `vectors`. The CPU kernel calls it on
SIMD vectors. The CUDA back end calls it on scalars, and prints the result as C.
"""
