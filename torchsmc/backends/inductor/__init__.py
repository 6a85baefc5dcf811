"""The Inductor back end, which fuses a whole step: for GPUs, gradients and large networks."""
