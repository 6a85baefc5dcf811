"""`compile=True`: a step, with the user's model inside it, as one fused program.

Each run traces one step on real tensors (`tracing`). What does not change from step to step, the
model's parameters and plain numbers among it, becomes an input (`graph`). The remaining structure
is the key to a cache of programs, so that new values, lengths and model instances reuse one. On a
miss the structure is rewritten for speed (`lowering`) and given to Inductor (`backend`).
"""

from .runner import Compiler

__all__ = ["Compiler"]
