"""The cases as programs for Pyro's `SMCFilter`, in float32, with validation off."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SMCFilter

import torchsmc

from . import with_torchsmc
from .with_torchsmc import MODELS, series


class Program:
    """A model in the form that `SMCFilter` takes."""

    def __init__(self, model: Any) -> None:
        self.model = model

    def init(self, state: Any, y: torch.Tensor) -> None:
        self.t = 0
        self._absorb(state, self.model.initial(), y)

    def step(self, state: Any, y: torch.Tensor) -> None:
        self.t += 1
        self._absorb(state, self.model.transition(state["x"], None), y)

    def _absorb(self, state: Any, prior: Any, y: torch.Tensor) -> None:
        state["x"] = pyro.sample(f"x_{self.t}", prior)
        pyro.sample(f"y_{self.t}", self.model.likelihood(state["x"], None), obs=y)


class EmptyGuide:
    def init(self, state: Any, y: torch.Tensor) -> None:
        pass

    step = init


def filtering(
    model: str, size: list[int], device: str, drop_in: bool = False
) -> Callable[[int], float]:
    """Pyro's filter has no likelihood to compare, and no batch: many filters run in turn."""
    for name in ("Normal", "MultivariateNormal", "Poisson"):  # `pyro.sample` needs Pyro's own.
        setattr(with_torchsmc, name, getattr(dist, name))
    pyro.enable_validation(False)
    torch.set_default_device(None if device == "cpu" else device)
    num_particles, steps, filters = size
    y, program = series(model, steps, device), Program(MODELS[model]().to(device))
    kind = torchsmc.pyro.SMCFilter if drop_in else SMCFilter

    def run(seed: int) -> float:
        pyro.set_rng_seed(seed)
        for _ in range(filters):
            smc = kind(program, EmptyGuide(), num_particles, 0, ess_threshold=1.0)
            smc.init(y[0])
            for row in y[1:]:
                smc.step(row)
        return float("nan") * smc.state["x"].sum().item()

    return run
