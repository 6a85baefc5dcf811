"""Sampling, log densities and parameter checks for individual distributions."""
