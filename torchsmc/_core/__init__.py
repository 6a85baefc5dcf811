"""Small foundations: shapes, randomness, observations, densities and weights."""
