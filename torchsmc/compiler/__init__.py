"""`compile=True`: a front end that follows a model, and two back ends that run what it finds.

A run traces one step on real tensors (`tracing`). What does not change from step to step, the
model's parameters and plain numbers among it, becomes an input (`graph`). The remaining structure
is the key to a cache of programs, so that new values, lengths and model instances reuse one. On a
miss `lowering` rewrites it for the `machine`, or `inductor` builds it.
"""

from .inductor.runner import Compiler
from .refusals import Heavy, Unsupported, reason_of

__all__ = ["Compiler", "Heavy", "Unsupported", "reason_of"]
