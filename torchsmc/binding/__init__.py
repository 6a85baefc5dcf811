"""Probes a model, and calls it safely."""
