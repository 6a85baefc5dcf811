"""Tracing: records the operations of one step of a model, and validates the record."""
