"""The cases in `smcx`, under `jax.jit`, in float32."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.random as jr
import numpy as np
import smcx
from jax.scipy import stats

from . import cases


def _autoregression(level: float) -> tuple[Any, Any]:
    def initial(key: Any, num_particles: int) -> Any:
        return level + cases.STATIONARY_SD * jr.normal(key, (num_particles, 1))

    def transition(key: Any, x: Any) -> Any:
        return level + cases.PHI * (x - level) + cases.SIGMA * jr.normal(key, x.shape)

    return initial, transition


def volatility() -> tuple[Any, ...]:
    return *_autoregression(cases.MU), lambda y, x: stats.norm.logpdf(y[0], 0, jnp.exp(x[0] / 2))


def counts() -> tuple[Any, ...]:
    return *_autoregression(cases.LOG_RATE), lambda y, x: stats.poisson.logpmf(y[0], jnp.exp(x[0]))


def tracking() -> tuple[Any, ...]:
    start, motion = jnp.asarray(cases.START), jnp.asarray(cases.MOTION)
    factor = jnp.asarray(np.linalg.cholesky(cases.MOTION_COV))

    def log_observation(y: Any, x: Any) -> Any:
        mean = jnp.stack([jnp.hypot(x[0], x[2]), jnp.arctan2(x[2], x[0])])
        return stats.multivariate_normal.logpdf(y, mean, jnp.asarray(cases.SENSOR_COV))

    return (
        lambda key, num_particles: start + jr.normal(key, (num_particles, 4)),
        lambda key, x: motion @ x + factor @ jr.normal(key, (4,)),
        log_observation,
    )


MODELS = {"volatility": volatility, "tracking": tracking, "counts": counts}


def filtering(model: str, size: list[int], device: str) -> Callable[[int], float]:
    num_particles, steps, filters = size
    y, functions = jnp.asarray(cases.observations(model, steps)), MODELS[model]()

    def one(key: Any, y: Any) -> Any:
        options = {"resampling_threshold": 2.0, "store_history": False}  # Always resample.
        return smcx.bootstrap_filter(key, *functions, y, num_particles, **options).marginal_loglik

    def many(key: Any, y: Any) -> Any:
        return jax.vmap(one, (0, None))(jr.split(key, filters), y).mean()

    compiled = jax.jit(many if filters > 1 else one)
    return lambda seed: float(compiled(jr.key(seed), y))
