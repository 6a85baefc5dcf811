"""The cases in torchsmc, written as a user would write them, in float32."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, Normal, Poisson

import torchsmc
from torchsmc import Step

from . import cases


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


def filtering(
    model: str, size: list[int], device: str, method: str = "log_likelihood", **options: Any
) -> Callable[[int], float]:
    warnings.simplefilter("error", torchsmc.CompileWarning)
    num_particles, steps, filters = size
    y, options = series(model, steps, device, filters), {"ess_threshold": 1.0, **options}
    pf = torchsmc.BootstrapFilter(MODELS[model]().to(device), num_particles, **options)
    if method == "run":
        return lambda seed: pf.run(y, seed=seed, progress=False).log_likelihood.mean().item()
    return lambda seed: pf.log_likelihood(y, seed=seed).mean().item()


def smoothing(
    num_particles: int, steps: int, paths: int, device: str, compile: bool = False
) -> Callable[[int], float]:
    y = series("volatility", steps, device)
    pf = torchsmc.BootstrapFilter(Volatility(), num_particles, compile=compile)
    return lambda seed: pf.smooth(y, num_paths=paths, seed=seed).mean.mean().item()
