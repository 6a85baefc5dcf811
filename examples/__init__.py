"""Programs on the public API. Run one from the project's root: `python -m examples.demo`."""
