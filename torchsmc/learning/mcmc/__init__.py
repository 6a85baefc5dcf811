"""The parts of Markov chain Monte Carlo that the samplers share. None of them runs a filter."""
