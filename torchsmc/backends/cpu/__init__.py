"""The CPU back end, which `compile=True` selects for tensors on a CPU.

`setup` traces a filter's step, `programs` lowers each trace to routines for the interpreter in
`vm`, and `filter` runs them in the time loop of `kernel`.

`signature_cache` and `history` need no Numba. The other modules load it, so they are imported only
when this back end is chosen.
"""
