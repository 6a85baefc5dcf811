"""`compile=True` on a CPU: traces a filter's move, and drives the `kernel` with it.

This is the first import that loads Numba.
"""
