"""The Euler scheme in `pypomp`, under JAX, in float32, with its simulator marked as vectorised."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp

from . import cases


def _model() -> Any:
    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {name: jnp.asarray(share) for name, share in cases.SHARES.items()}

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        noise = jax.random.normal(key, jnp.shape(X_["S"]))
        return cases.euler_step(X_, theta_, covars["season"], covars["births"], noise, jnp)

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return jax.scipy.stats.norm.logpdf(Y_["y"], jnp.log(X_["C"] + 1e-9), theta_["error"])

    def to_est(theta: pypomp.types.ParamDict) -> pypomp.types.ParamDict:
        return {name: jnp.log(value) for name, value in theta.items()}

    def from_est(theta: pypomp.types.ParamDict) -> pypomp.types.ParamDict:
        return {name: jnp.exp(value) for name, value in theta.items()}

    times = np.arange(cases.MONTHS * cases.SUBSTEPS + 2) / (12 * cases.SUBSTEPS)
    return pypomp.Pomp(
        ys=pd.DataFrame({"y": cases.endemic()}, index=np.arange(1, cases.MONTHS + 1) / 12),
        theta=pypomp.PompParameters(cases.RATES),
        statenames=list(cases.SHARES),
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(to_est=to_est, from_est=from_est),
        nstep=cases.SUBSTEPS,
        accumvars=["C"],
        covars=pd.DataFrame(
            dict(zip(("season", "births"), cases.covariates(times), strict=True)), times
        ),
    )


def endemic(num_particles: int, device: str) -> Callable[[int], float]:
    model = _model()

    def run(seed: int) -> float:
        model.pfilter(num_particles, key=jax.random.key(seed))
        return float(model.results()["logLik"].iloc[0])

    return run


def fitting(num_particles: int, iterations: int, device: str) -> Callable[[int], float]:
    model, start = _model(), pypomp.PompParameters(cases.RATES)
    steps = pypomp.RWSigma(dict.fromkeys(cases.RATES, 0.02)).geometric_cooling(0.5)

    def run(seed: int) -> float:
        model.mif(num_particles, iterations, steps, key=jax.random.key(seed), theta=start)
        return float(model.results()["recovery"].iloc[0])

    return run
