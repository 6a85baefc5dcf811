"""Particle Gibbs with ancestor sampling."""
