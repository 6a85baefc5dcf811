"""Tensor utilities that know nothing of models: pytrees, weights, moments and random streams."""
