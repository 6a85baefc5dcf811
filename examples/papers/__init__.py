"""The experiments of the papers. Run one as `python -m examples.papers.static`."""
