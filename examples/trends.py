"""Four series of the US economy as local linear trends, which the Kalman filter solves exactly.

The data are from the Federal Reserve Bank of St. Louis, as Skipper Seabold compiled them for
statsmodels.
"""

import numpy as np
import pandas as pd
import torch
from statsmodels.datasets import macrodata
from torch import Tensor
from torch.distributions import Independent, Normal

import torchsmc

NAMES = ["realgdp", "realcons", "realdpi", "cpi"]


def quarters(count: int = 80) -> pd.DataFrame:
    """Return 100 times the logarithm of each series, for `count` quarters from 1959."""
    logs = 100 * np.log(macrodata.load_pandas().data[NAMES][:count]).astype("float32")
    return logs.set_index(pd.period_range("1959Q1", periods=count, freq="Q"))


class Trends(torchsmc.StateSpaceModel):
    """The state is the levels, and then their slopes."""

    def __init__(self, first: pd.Series, sensor: float = 0.1) -> None:
        super().__init__()
        self.size, self.sensor = len(first), sensor
        self.start = torch.tensor([*first, *[0.0] * self.size])
        self.noise = torch.tensor([0.8] * self.size + [0.2] * self.size)

    def initial(self) -> Independent:
        return Independent(Normal(self.start, 1.0), 1)

    def transition(self, x: Tensor, step: torchsmc.Step) -> Independent:
        level, slope = x.chunk(2, -1)
        return Independent(Normal(torch.cat([level + slope, slope], -1), self.noise), 1)

    def likelihood(self, x: Tensor, step: torchsmc.Step) -> Independent:
        return Independent(Normal(x[..., : self.size], self.sensor), 1)

    def linear(self) -> torchsmc.models.LinearGaussian:
        """Return the same model in matrix form, for the Kalman filter."""
        eye = torch.eye(2 * self.size)
        motion, sensors = eye + torch.diag(torch.ones(self.size), self.size), eye[: self.size]
        return torchsmc.models.LinearGaussian(
            motion, self.noise.square().diag(), sensors, self.sensor**2, self.start, 1.0
        )
