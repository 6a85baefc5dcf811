"""The time loop of the native back end, in Numba. It calls a model's routines block by block."""
