"""The models' constants, the sizes and the data. Every library's environment imports this."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
    """Simulate a series from the model. A shorter series is a prefix of a longer one."""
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


# A measles-like outbreak: seven binomial sub-steps a week, and Poisson reports.
PEOPLE, CONTACT, RECOVERY, REPORTED, WEEKS, DAYS = 50_000, 2.6, 2.0, 0.5, 50, 7


def outbreak_week(
    s: Any, i: Any, binomial: Callable[[Any, Any], Any], exp: Callable[[Any], Any]
) -> tuple[Any, Any, Any]:
    """The susceptible, the infected and the week's recoveries, in any library's arrays."""
    recovered = 0
    for _ in range(DAYS):
        infections = binomial(s, 1 - exp(-CONTACT / PEOPLE / DAYS * i))
        recoveries = binomial(i, 1 - math.exp(-RECOVERY / DAYS))
        s, i, recovered = s - infections, i + infections - recoveries, recovered + recoveries
    return s, i, recovered


def outbreak() -> np.ndarray:
    """Weekly reports. The first is of the state at the start."""
    rng, s, i, reports = np.random.Generator(np.random.PCG64(0)), PEOPLE - 50, 50, [0]
    for _ in range(WEEKS - 1):
        s, i, recovered = outbreak_week(s, i, rng.binomial, np.exp)
        reports.append(rng.poisson(REPORTED * recovered + 0.5))
    return np.array(reports, dtype=float)


# An endemic disease by an Euler scheme: seven compartments, a seasonal force and a birth rate.
MONTHS, SUBSTEPS = 300, 20
RATES = {"contact": 30.0, "recovery": 20.0, "waning": 3.0, "noise": 0.3, "error": 0.2}
SHARES = {"S": 0.66, "E": 0.005, "I": 0.015, "R1": 0.1, "R2": 0.11, "R3": 0.11, "C": 0.0}


def covariates(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The season and the birth rate, at times in years."""
    return 0.2 * np.cos(2 * np.pi * time), 0.02 + 1e-4 * time


def euler_step(x: Any, rates: Any, season: Any, births: Any, noise: Any, library: Any) -> Any:
    """One sub-step, in any library's arrays. `noise` is standard normal."""
    dt = 1 / 12 / SUBSTEPS
    force = rates["contact"] * library.exp(season) * (1 + rates["noise"] * noise / dt**0.5 / 10)
    infections = (force * x["I"] + 0.01) * x["S"]
    onsets, recoveries = 60 * x["E"], rates["recovery"] * x["I"]
    first, second, third = (rates["waning"] * x[name] for name in ("R1", "R2", "R3"))
    changes = {
        "S": births + third - infections,
        "E": infections - onsets,
        "I": onsets - recoveries,
        "R1": recoveries - first,
        "R2": first - second,
        "R3": second - third,
    }
    new = {k: library.clip(x[k] + (v - 0.02 * x[k]) * dt, 0) for k, v in changes.items()}
    return new | {"C": x["C"] + recoveries * dt}


def endemic() -> np.ndarray:
    """The log of each month's cases, with error."""
    rng, x, rows = np.random.Generator(np.random.PCG64(0)), dict(SHARES), []
    for month in range(MONTHS):
        x["C"] = 0.0
        for k in range(SUBSTEPS):
            given = covariates(np.array((month + k / SUBSTEPS) / 12))
            x = euler_step(x, RATES, *given, rng.standard_normal(), _NumPy)
        rows.append(np.log(x["C"] + 1e-9) + RATES["error"] * rng.standard_normal())
    return np.array(rows)


class _NumPy:
    exp, clip = np.exp, np.maximum
