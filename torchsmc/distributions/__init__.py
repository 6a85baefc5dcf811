"""Draws, densities and ranges of single distributions."""
