"""The flow of the Nile at Aswan (Cobb, 1978), and the local level model that the examples fit."""

from typing import Any

import pandas as pd
from statsmodels.datasets import nile

from torchsmc.models import LinearGaussian

FLOW = nile.load().data["volume"].set_axis(pd.period_range("1871", "1970", freq="Y"))
MAXIMUM_LIKELIHOOD = {"observation": 15099.0, "level": 1469.1}


def local_level(observation: Any, level: Any) -> LinearGaussian:
    """Return a random walk observed with noise, given its two variances."""
    return LinearGaussian(1.0, level, 1.0, observation, initial_covariance=1e7, scalar=True)
