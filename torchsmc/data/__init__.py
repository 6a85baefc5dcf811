"""The observations and inputs of a run, and the shapes that they take."""
