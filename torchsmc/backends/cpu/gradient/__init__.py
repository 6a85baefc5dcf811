"""Pathwise gradients on the CPU back end."""
