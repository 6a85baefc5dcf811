"""Real returns for the volatility model. Every library's environment imports this."""

import numpy as np
from arch.data import sp500


def returns(steps: int) -> np.ndarray:
    """The last daily returns of the S&P 500 up to 2018, in per cent, less their mean."""
    changes = 100 * np.diff(np.log(sp500.load()["Adj Close"].to_numpy()))[-steps:]
    return changes - changes.mean()
