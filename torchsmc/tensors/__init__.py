"""Trees, weights, moments and random streams: what knows nothing of models."""
