"""What the CPU kernel and the CUDA kernel share on the host. It knows no device, and no Numba.

`setup` traces a filter's steps, `programs` lowers each trace, and `filter` takes a series through a
kernel's launches and turns their `records` into reports.
"""
