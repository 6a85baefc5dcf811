"""`compile=True` on a CPU: traces a filter's move, and drives the `kernel` with it.

`traces` and `recall` need no Numba. The others load it, so they are imported only when chosen.
"""
