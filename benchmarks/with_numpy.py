"""The filters that people write for themselves, in plain NumPy."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln

from . import cases


def _weigh(log_weights: np.ndarray, rng: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """Normalised weights, systematic ancestors and the log of the mean weight."""
    top, size = log_weights.max(), len(log_weights)
    weights = np.exp(log_weights - top)
    total = weights.sum()
    weights /= total
    ancestors = np.searchsorted(np.cumsum(weights), (rng.random() + np.arange(size)) / size)
    return weights, np.minimum(ancestors, size - 1), top + np.log(total / size)


def outbreak(num_particles: int, device: str) -> Callable[[int], float]:
    y = cases.outbreak()

    def run(seed: int) -> float:
        rng, total = np.random.default_rng(seed), -0.5
        s, i = np.full(num_particles, cases.PEOPLE - 50), np.full(num_particles, 50)
        for count in y[1:]:
            s, i, recovered = cases.outbreak_week(s, i, rng.binomial, np.exp)
            mean = cases.REPORTED * recovered + 0.5
            _, ancestors, gain = _weigh(count * np.log(mean) - mean - gammaln(count + 1), rng)
            s, i, total = s[ancestors], i[ancestors], total + gain
        return total

    return run


def online(num_particles: int, steps: int, device: str) -> Callable[[int], float]:
    y = cases.observations("volatility", steps).tolist()

    def run(seed: int) -> float:
        rng, means = np.random.default_rng(seed), 0.0
        x = cases.MU + cases.STATIONARY_SD * rng.standard_normal(num_particles)
        for y_t in y:
            noise = cases.SIGMA * rng.standard_normal(num_particles)
            x = cases.MU + cases.PHI * (x - cases.MU) + noise
            weights, ancestors, _ = _weigh(-0.5 * (x + y_t * y_t * np.exp(-x)), rng)
            mean, x = weights @ x, x[ancestors]
            means += float(mean)
        return means / steps

    return run
