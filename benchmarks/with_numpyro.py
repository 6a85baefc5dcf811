"""The posterior of the volatility model by NumPyro's NUTS: non-centred, with `scan`, in float32."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpyro
from numpyro import distributions
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

from .returns import returns

CHAINS = 4
numpyro.set_host_device_count(CHAINS)  # So that the chains use every core.


def _model(y: jax.Array) -> None:
    mu = numpyro.sample("mu", distributions.Normal(0.0, 2.0))
    phi = numpyro.sample("phi", distributions.Uniform(0.0, 1.0))
    sigma = numpyro.sample("sigma", distributions.Gamma(2.0, 4.0))
    shocks = sigma * numpyro.sample("shocks", distributions.Normal().expand(y.shape))

    def step(x: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        return phi * x + shock, x

    first = shocks[0] / jnp.sqrt(1 - phi**2)
    _, x = jax.lax.scan(step, first, jnp.roll(shocks, -1))
    numpyro.sample("y", distributions.Normal(0.0, jnp.exp((mu + x) / 2)), obs=y)


def effective_draws(steps: int, offset: int, device: str) -> Callable[[int], float]:
    """A run returns the smallest ESS of the three parameters. `offset` shifts its seed."""
    y = jnp.asarray(returns(steps))

    def run(seed: int) -> float:
        method = "parallel" if device == "cpu" else "vectorized"
        sampler = MCMC(
            NUTS(_model),
            num_warmup=500,
            num_samples=1000,
            num_chains=CHAINS,
            chain_method=method,
            progress_bar=False,
        )
        sampler.run(jax.random.key(seed + offset), y)
        draws = jax.device_get(sampler.get_samples(group_by_chain=True))
        return min(float(effective_sample_size(draws[name])) for name in ("mu", "phi", "sigma"))

    return run
