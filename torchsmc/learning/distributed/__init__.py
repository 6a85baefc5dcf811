"""Distributes a fit over the ranks of a `torch.distributed` group."""
