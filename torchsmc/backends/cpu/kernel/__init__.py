"""The CPU kernel: the time loops of the filter, the smoothers and the gradient, in Numba.

The kernel is built once and serves every model. It runs a model's routines on the interpreter in
`vm`, a tile of particles at a time. `launch_args` defines the terms that these modules use.
"""
