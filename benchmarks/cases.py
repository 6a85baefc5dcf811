"""The models' numbers, the sizes and the data. Every library's environment imports this."""

from typing import NamedTuple

import numpy as np

# Stochastic volatility: x' = MU + PHI (x - MU) + N(0, SIGMA^2), y ~ N(0, exp x).
MU, PHI, SIGMA = -1.0, 0.97, 0.2
# Counts: the same state about LOG_RATE, y ~ Poisson(exp x).
LOG_RATE = 1.0
STATIONARY_SD = SIGMA / (1 - PHI**2) ** 0.5
# Range and bearing of a target with nearly constant velocity.
START = np.array([200.0, 1.0, 200.0, 1.0])
MOTION = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
MOTION_COV = 0.01 * np.kron(np.eye(2), [[1 / 3, 1 / 2], [1 / 2, 1.0]])
SENSOR_COV = np.diag([2.0**2, 0.01**2])

MODELS = ("volatility", "tracking", "counts")


class Size(NamedTuple):
    particles: int
    steps: int
    filters: int = 1


SIZES = {
    "1,000": Size(1_000, 1_000),
    "100,000": Size(100_000, 100),
    "1,000,000": Size(1_000_000, 50),
    "256 x 1,000": Size(1_000, 100, 256),
}


def observations(model: str, steps: int) -> np.ndarray:
    """A series simulated from the model. A shorter one is the start of a longer."""
    rng, rows = np.random.Generator(np.random.PCG64(0)), []
    if model == "tracking":
        x = START + rng.standard_normal(4)
        for _ in range(steps):
            seen = [np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])]
            rows.append(seen + np.sqrt(np.diag(SENSOR_COV)) * rng.standard_normal(2))
            x = MOTION @ x + np.linalg.cholesky(MOTION_COV) @ rng.standard_normal(4)
        return np.array(rows)
    x = STATIONARY_SD * rng.standard_normal()
    for _ in range(steps):
        volatile = np.exp((MU + x) / 2) * rng.standard_normal()
        rows.append(volatile if model == "volatility" else rng.poisson(np.exp(LOG_RATE + x)))
        x = PHI * x + SIGMA * rng.standard_normal()
    return np.array(rows, dtype=float)
