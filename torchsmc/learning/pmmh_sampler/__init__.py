"""Particle marginal Metropolis-Hastings (PMMH)."""
