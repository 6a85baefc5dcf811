"""Tracing: records the operations of one step of a model, and validates the record.

`tracer` runs a function and records a `Trace`. `validate` compares it with a plain call,
`cache_key` gives it a key, and `graph` reduces it to the operations that must run at every step.
`filter_steps` does this for each kind of step of a filter.
"""
