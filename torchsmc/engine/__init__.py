"""Prepares a run, selects its back end, and runs it. Nothing here knows a particular filter."""
