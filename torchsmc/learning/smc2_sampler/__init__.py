"""SMC^2: sequential Monte Carlo over the parameters."""
