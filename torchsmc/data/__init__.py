"""The observations and inputs of a run, and the model signature that gives their shapes."""
