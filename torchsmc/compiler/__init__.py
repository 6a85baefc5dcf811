"""`compile=True`: a front end that follows a model, and two back ends that run what it finds.

A step is traced on real tensors (`tracing`), and a plain call vouches for the trace (`faithful`).
Its `structure` is the key to a cache of programs, and all else, the model's parameters and plain
numbers among it, is an input (`constants`, `timetable`). On a miss it becomes a `graph`, which
`lowering` rewrites for the `machine`, or `inductor` builds.
"""

from .inductor.runner import Compiler
from .refusals import Heavy, Unsupported, reason_of

__all__ = ["Compiler", "Heavy", "Unsupported", "reason_of"]
