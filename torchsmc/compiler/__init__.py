"""The front end of `compile=True`: `trace` records a step, and `ir` lowers it to scalar terms."""
