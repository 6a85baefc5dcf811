"""The back ends that run a filter: eager PyTorch, a CPU kernel, and Inductor."""
