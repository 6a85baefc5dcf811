"""Timings of torchsmc against its peers and against itself. Run them with `make bench`."""
