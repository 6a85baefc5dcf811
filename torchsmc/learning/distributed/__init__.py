"""Fits shared among the ranks of a `torch.distributed` group."""
