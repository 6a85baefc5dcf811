"""The CUDA back end: one block of threads takes one filter through all its steps, in one launch.

`routines` prints each kind of step as C, and `source` joins those to the C files in `kernel/`.
`nvrtc` builds the text, `driver` loads and launches it, and `first_use` decides whether a device
may be trusted with it. `setup` says when the back end applies.
"""
