"""The boundary at which a method's Pyro statements become terms of a density."""
