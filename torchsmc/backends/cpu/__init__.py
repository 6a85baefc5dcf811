"""The CPU back end, which `compile=True` selects for tensors on a CPU.

`setup` assembles each step into routines for the interpreter in `vm`, and `filter` runs them in the
time loop of `kernel`. Its modules load Numba, so they are imported only when it is chosen.
"""
