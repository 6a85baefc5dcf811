"""The cases in `particles`, which works in float64 on the CPU."""

from collections.abc import Callable
from typing import Any

import numpy as np
import particles
from particles import distributions as dists
from particles import mcmc
from particles import state_space_models as ssm

from . import cases


class Volatility(ssm.StateSpaceModel):
    def PX0(self) -> Any:
        return dists.Normal(loc=cases.MU, scale=cases.STATIONARY_SD)

    def PX(self, t: int, xp: Any) -> Any:
        return dists.Normal(loc=cases.MU + cases.PHI * (xp - cases.MU), scale=cases.SIGMA)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Normal(loc=0.0, scale=np.exp(x / 2))


class Counts(ssm.StateSpaceModel):
    def PX0(self) -> Any:
        return dists.Normal(loc=cases.LOG_RATE, scale=cases.STATIONARY_SD)

    def PX(self, t: int, xp: Any) -> Any:
        mean = cases.LOG_RATE + cases.PHI * (xp - cases.LOG_RATE)
        return dists.Normal(loc=mean, scale=cases.SIGMA)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        return dists.Poisson(rate=np.exp(x))


class Tracking(ssm.StateSpaceModel):
    def PX0(self) -> Any:
        return dists.MvNormal(loc=cases.START, cov=np.eye(4))

    def PX(self, t: int, xp: Any) -> Any:
        return dists.MvNormal(loc=xp @ cases.MOTION.T, cov=cases.MOTION_COV)

    def PY(self, t: int, xp: Any, x: Any) -> Any:
        mean = np.stack([np.hypot(x[:, 0], x[:, 2]), np.arctan2(x[:, 2], x[:, 0])], -1)
        return dists.MvNormal(loc=mean, cov=cases.SENSOR_COV)


MODELS = {"volatility": Volatility, "tracking": Tracking, "counts": Counts}


def _log_likelihood(smc: Any) -> float:
    return smc.logLt


def filtering(model: str, size: list[int], device: str) -> Callable[[int], float]:
    num_particles, steps, filters = size
    fk = ssm.Bootstrap(ssm=MODELS[model](), data=cases.observations(model, steps))
    options = {"fk": fk, "N": num_particles, "resampling": "systematic", "ESSrmin": 1.0}

    def run(seed: int) -> float:
        np.random.seed(seed)
        if filters > 1:  # Its own way to run many filters, on every core.
            runs = particles.multiSMC(nruns=filters, nprocs=0, out_func=_log_likelihood, **options)
            return np.mean([one["output"] for one in runs])
        smc = particles.SMC(collect="off", **options)
        smc.run()
        return smc.logLt

    return run


def smoothing(num_particles: int, steps: int, paths: int, device: str) -> Callable[[int], float]:
    fk = ssm.Bootstrap(ssm=Volatility(), data=cases.observations("volatility", steps))

    def run(seed: int) -> float:
        np.random.seed(seed)
        smc = particles.SMC(fk=fk, N=num_particles, store_history=True)
        smc.run()
        return np.mean(smc.hist.backward_sampling_ON2(paths))

    return run


class _Learnt(Volatility):
    def PX(self, t: int, xp: Any) -> Any:
        return dists.Normal(loc=self.mu + self.phi * (xp - self.mu), scale=self.sigma)


def pmmh(num_particles: int, steps: int, draws: int, device: str) -> Callable[[int], float]:
    priors = {"mu": dists.Normal(scale=2.0), "phi": dists.Uniform(), "sigma": dists.Gamma(2, 4)}
    options = {"ssm_cls": _Learnt, "prior": dists.StructDist(priors), "Nx": num_particles}

    def run(seed: int) -> float:
        """It skips the filter where a proposal is outside the prior, and those draws count."""
        np.random.seed(seed)
        chain = mcmc.PMMH(niter=draws, data=cases.observations("volatility", steps), **options)
        chain.run()
        return chain.chain.theta["mu"].mean()

    return run
