"""The cases in torchsmc, written as a user would write them, in float32."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import (
    Binomial,
    Gamma,
    LogNormal,
    MultivariateNormal,
    Normal,
    Poisson,
    Uniform,
)

import torchsmc
from torchsmc import Step

from . import cases

warnings.simplefilter("error", torchsmc.CompileWarning)


class Volatility(torchsmc.StateSpaceModel):
    level = cases.MU

    def initial(self) -> Any:
        return Normal(self.level, cases.STATIONARY_SD)

    def transition(self, x: Tensor, step: Step) -> Any:
        return Normal(self.level + cases.PHI * (x - self.level), cases.SIGMA)

    def likelihood(self, x: Tensor, step: Step) -> Any:
        return Normal(0.0, (x / 2).exp())


class Counts(Volatility):
    level = cases.LOG_RATE

    def likelihood(self, x: Tensor, step: Step) -> Any:
        return Poisson(x.exp())


class Tracking(torchsmc.StateSpaceModel):
    def __init__(self) -> None:
        super().__init__()
        for name in ("START", "MOTION", "MOTION_COV", "SENSOR_COV"):
            self.register_buffer(name.lower(), torch.tensor(getattr(cases, name)).float())

    def initial(self) -> Any:
        return MultivariateNormal(self.start, torch.eye(4))

    def transition(self, x: Tensor, step: Step) -> Any:
        return MultivariateNormal(x @ self.motion.T, self.motion_cov)

    def likelihood(self, x: Tensor, step: Step) -> Any:
        east, north = x[..., 0], x[..., 2]
        mean = torch.stack([torch.hypot(east, north), torch.atan2(north, east)], -1)
        return MultivariateNormal(mean, self.sensor_cov)


MODELS = {"volatility": Volatility, "tracking": Tracking, "counts": Counts}


def series(model: str, steps: int, device: str, filters: int = 1) -> Tensor:
    y = torch.tensor(cases.observations(model, steps), dtype=torch.float32, device=device)
    return y[:, None].expand(steps, filters, *y.shape[1:]) if filters > 1 else y


def likelihood(
    pf: torchsmc.ParticleFilter, y: Tensor, inputs: Tensor | None, prepared: bool
) -> Callable[[int], float]:
    """The first run of a prepared filter includes preparing it."""
    if not prepared:
        return lambda seed: pf.log_likelihood(y, inputs=inputs, seed=seed).mean().item()
    prepare = functools.cache(lambda: pf.prepare(y, inputs))
    return lambda seed: prepare().log_likelihood(seed=seed).mean().item()


def filtering(
    model: str,
    size: list[int],
    device: str,
    method: str = "log_likelihood",
    prepared: bool = False,
    **options: Any,
) -> Callable[[int], float]:
    num_particles, steps, filters = size
    y, options = series(model, steps, device, filters), {"ess_threshold": 1.0, **options}
    pf = torchsmc.BootstrapFilter(MODELS[model]().to(device), num_particles, **options)
    if method == "run":
        return lambda seed: pf.run(y, seed=seed, progress=False).log_likelihood.mean().item()
    return likelihood(pf, y, None, prepared)


def smoothing(
    num_particles: int, steps: int, paths: int, device: str, compile: bool = False
) -> Callable[[int], float]:
    y = series("volatility", steps, device)
    pf = torchsmc.BootstrapFilter(Volatility(), num_particles, compile=compile)
    return lambda seed: pf.smooth(y, num_paths=paths, seed=seed).mean.mean().item()


class Tuned(Volatility):
    def __init__(self, pull: float | Tensor, noise: float | Tensor) -> None:
        super().__init__()
        self.pull, self.noise = pull, noise

    def transition(self, x: Tensor, step: Step) -> Any:
        return Normal(self.level + self.pull * (x - self.level), self.noise)


def new_filter(
    num_particles: int, steps: int, compile: bool, device: str
) -> Callable[[int], float]:
    y = series("volatility", steps, device)

    def run(seed: int) -> float:
        model = Tuned(cases.PHI - 1e-4 * seed, cases.SIGMA + 1e-4 * seed)
        pf = torchsmc.BootstrapFilter(model, num_particles, compile=compile)
        return pf.log_likelihood(y, seed=seed).item()

    return run


class Outbreak(torchsmc.StateSpaceModel):
    def initial(self) -> Any:
        return {"s": cases.PEOPLE - 50.0, "i": 50.0, "recovered": 0.0}

    def transition(self, x: Any, step: Step) -> Any:
        week = cases.outbreak_week(x["s"], x["i"], lambda n, p: Binomial(n, p).sample(), torch.exp)
        return dict(zip(x, week, strict=True))

    def likelihood(self, x: Any, step: Step) -> Any:
        return Poisson(cases.REPORTED * x["recovered"] + 0.5)


def outbreak(num_particles: int, device: str, prepared: bool = False) -> Callable[[int], float]:
    y = torch.tensor(cases.outbreak(), dtype=torch.float32, device=device)
    pf = torchsmc.BootstrapFilter(Outbreak(), num_particles, ess_threshold=1.0, compile=True)
    return likelihood(pf, y, None, prepared)


class Endemic(torchsmc.StateSpaceModel):
    def __init__(self, rates: Any) -> None:
        super().__init__()
        self.rates = rates

    def initial(self) -> Any:
        return cases.SHARES

    def transition(self, x: Any, step: Step) -> Any:
        x = x | {"C": torch.zeros_like(x["C"])}
        for season, births in step.inputs:
            x = cases.euler_step(x, self.rates, season, births, torch.randn_like(x["S"]), torch)
        return x

    def likelihood(self, x: Any, step: Step) -> Any:
        return Normal((x["C"] + 1e-9).log(), self.rates["error"])


def _endemic_data(device: str) -> tuple[Tensor, Tensor]:
    """Step 0 is the start, a month before the first observation."""
    times = np.arange(-cases.SUBSTEPS, cases.MONTHS * cases.SUBSTEPS) / (12 * cases.SUBSTEPS)
    inputs = np.stack(cases.covariates(times), -1).reshape(-1, cases.SUBSTEPS, 2)
    y = np.array([np.nan, *cases.endemic()])
    return torch.tensor(y).float().to(device), torch.tensor(inputs).float().to(device)


def _endemic_filter(rates: Any, num_particles: int) -> torchsmc.ParticleFilter:
    return torchsmc.BootstrapFilter(Endemic(rates), num_particles, ess_threshold=1.0, compile=True)


def endemic(num_particles: int, device: str, prepared: bool = False) -> Callable[[int], float]:
    (y, inputs), pf = _endemic_data(device), _endemic_filter(cases.RATES, num_particles)
    return likelihood(pf, y, inputs, prepared)


def fitting(num_particles: int, iterations: int, device: str) -> Callable[[int], float]:
    y, inputs = _endemic_data(device)
    priors = {name: LogNormal(math.log(rate), 0.5) for name, rate in cases.RATES.items()}
    options = {"num_starts": 1, "num_iterations": iterations, "num_replicates": 2}

    def run(seed: int) -> float:
        fit = torchsmc.learning.iterated_filtering(
            priors,
            lambda rates: _endemic_filter(rates, num_particles),
            y,
            inputs=inputs,
            initial_params=cases.RATES,
            seed=seed,
            progress=False,
            **options,
        )
        return fit.best["recovery"].item()

    return run


def online(num_particles: int, steps: int, device: str) -> Callable[[int], float]:
    y = cases.observations("volatility", steps).tolist()
    pf = torchsmc.BootstrapFilter(Volatility(), num_particles, ess_threshold=1.0, compile=True)

    def run(seed: int) -> float:
        live, means = pf.online(seed), 0.0
        for y_t in y:
            live.update(y_t)
            means += float(live.mean)
        return means / steps

    return run


def pmmh(num_particles: int, steps: int, draws: int, device: str) -> Callable[[int], float]:
    y = series("volatility", steps, device)
    priors = {"mu": Normal(0.0, 2.0), "phi": Uniform(0.0, 1.0), "sigma": Gamma(2.0, 4.0)}

    def build(p: dict[str, Tensor]) -> torchsmc.ParticleFilter:
        class Learnt(Volatility):
            def transition(self, x: Tensor, step: Step) -> Any:
                return Normal(p["mu"] + p["phi"] * (x - p["mu"]), p["sigma"])

        return torchsmc.BootstrapFilter(Learnt(), num_particles, compile=True)

    def run(seed: int) -> float:
        length = {"num_samples": draws // 8, "warmup_steps": draws // 8, "num_chains": 4}
        chains = torchsmc.learning.pmmh(priors, build, y, seed=seed, progress=False, **length)
        return chains.samples["mu"].mean().item()

    return run
