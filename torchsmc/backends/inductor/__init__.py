"""The back end for accelerators, gradients and large networks: a whole step, fused by Inductor."""
