"""Models for the tests of the CUDA back end, and a way to get at the text of their kernels."""

import math

import pytest
import torch
from torch.distributions import Binomial, Gamma, Normal, Poisson, VonMises

import torchsmc
from tests.backends.cuda import stand_in
from torchsmc import models


class Epidemic(torchsmc.StateSpaceModel):
    """An SEIR model with a noisy rate of contact."""

    def initial(self):
        return {"S": 4980.0, "E": 10.0, "I": 10.0, "onsets": 0.0}

    def transition(self, x, step):
        contact = 1.8 * models.gamma_white_noise(0.1, 1.0, x["I"])
        infected = models.euler_multinomial(x["S"], contact * x["I"] / 5000, dt=1.0)
        onsets = models.euler_multinomial(x["E"], 0.7, dt=1.0)
        recovered, died = models.euler_multinomial(x["I"], 0.6, 0.02, dt=1.0)
        ill = x["I"] + onsets - recovered - died
        return {"S": x["S"] - infected, "E": x["E"] + infected - onsets, "I": ill, "onsets": onsets}

    def likelihood(self, x, step):
        return Poisson(0.4 * x["onsets"] + 0.1)


class EveryDraw(torchsmc.StateSpaceModel):
    """Draws from every sampler, with parameters on both sides of each change of method."""

    def initial(self):
        return torch.zeros(6)

    def transition(self, x, step):
        like = x[..., 0]
        scale = (7 * torch.rand_like(like) - 2).exp()
        draws = [
            Poisson(scale).sample(),
            Binomial((3 * scale).round(), torch.rand_like(like)).sample(),
            Gamma(scale, 1.0).sample(),
            VonMises(torch.zeros_like(like), scale).sample(),
            torch.randn_like(like),
            torch.rand_like(like, dtype=torch.float32).to(x.dtype),
        ]
        return torch.stack(draws, -1)

    def likelihood(self, x, step):
        return Normal(x[..., 4], 1.0)


def volatility():
    return models.StochasticVolatility(-1.0, 0.9, 0.6)


def tracking():
    return models.RangeBearing(range_std=2.0, bearing_std=0.1)


class _Loaded(Exception):
    """Stops a run once its kernel has been loaded."""


def source_of(run):
    """Return the text of the kernel that `run()` would launch first. Nothing is built."""

    def stop(*_):
        raise _Loaded

    with stand_in.emulated(run=stop) as driver, pytest.raises(_Loaded):
        run()
    return driver.loaded[0]


class Diffusing(torchsmc.StateSpaceModel):
    """A state in continuous time."""

    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x - 0.3 * x * step.dt, step.dt**0.5)

    def likelihood(self, x, step):
        return Normal(x, 0.5)


def ragged_panel():
    """Return three units with their own times and lengths, and gaps that take sub-steps."""
    y = [[0.3, 1.2, -0.4, 0.8], [1.0, 0.1], [-0.7, math.nan, 0.6]]
    times = [[0.0, 0.5, 2.4, 3.0], [0.0, 2.5], [1.0, 1.2, 3.1]]
    y = [torch.tensor(unit, dtype=torch.float64) for unit in y]
    return torchsmc.TimeSeries(y, times=times, max_dt=1.0)
