"""`marginalize`: turns the `pyro.markov` loop of a program into a state-space model."""
