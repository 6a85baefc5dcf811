"""The CPU back end: it rewrites a graph of tensors as terms on one particle, for the `machine`."""
