"""The stop-gradient filter of Scibior and Wood, by hand in JAX, under `jax.jit`, in float32."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.random as jr
from jax.scipy import stats
from jax.scipy.special import logsumexp

from . import cases

Sample = tuple[jax.Array, jax.Array]  # Particles, and their normalised log weights.


def value_and_gradient(num_particles: int, steps: int, device: str) -> Callable[[int], float]:
    """On the volatility model, with systematic resampling at each step. It returns d / d mu."""
    y = jnp.asarray(cases.observations("volatility", steps), jnp.float32).reshape(steps)

    def weigh(x: jax.Array, inherited: jax.Array, y_t: jax.Array) -> tuple[Sample, jax.Array]:
        log_weights = inherited + stats.norm.logpdf(y_t, 0.0, jnp.exp(x / 2))
        total = logsumexp(log_weights)
        return (x, log_weights - total), total - jnp.log(num_particles)

    def log_likelihood(parameters: jax.Array, key: jax.Array) -> jax.Array:
        mu, phi, sigma = parameters

        def step(sample: Sample, row: tuple[jax.Array, jax.Array]) -> tuple[Sample, jax.Array]:
            x, log_weights = sample
            key, y_t = row
            pick_key, move_key = jr.split(key)
            points = (jnp.arange(num_particles) + jr.uniform(pick_key)) / num_particles
            sums = jnp.cumsum(jnp.exp(jax.lax.stop_gradient(log_weights)))
            ancestors = jnp.minimum(jnp.searchsorted(sums, points), num_particles - 1)
            picked = log_weights[ancestors]
            x = mu + phi * (x[ancestors] - mu) + sigma * jr.normal(move_key, x.shape)
            return weigh(x, picked - jax.lax.stop_gradient(picked), y_t)

        keys = jr.split(key, steps)
        x = mu + cases.STATIONARY_SD * jr.normal(keys[0], (num_particles,))
        sample, first = weigh(x, jnp.zeros(num_particles), y[0])
        return first + jax.lax.scan(step, sample, (keys[1:], y[1:]))[1].sum()

    compiled = jax.jit(jax.value_and_grad(log_likelihood))
    parameters = jnp.asarray([cases.MU, cases.PHI, cases.SIGMA], jnp.float32)
    return lambda seed: float(compiled(parameters, jr.key(seed))[1][0])
