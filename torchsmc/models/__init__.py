"""Ready-made models. A parameter may be a number, a tensor, a batch or an `nn.Parameter`."""

from .arch import ARCH
from .compartments import euler_multinomial, gamma_white_noise
from .conditional import ConditionallyLinearGaussian
from .feynman_kac import FeynmanKac
from .gaussian import GaussianTransitionModel
from .kalman import KalmanResult
from .linear import LinearGaussian
from .tracking import RangeBearing, Singer
from .volatility import StochasticVolatility

__all__ = [
    "ARCH",
    "ConditionallyLinearGaussian",
    "FeynmanKac",
    "GaussianTransitionModel",
    "KalmanResult",
    "LinearGaussian",
    "RangeBearing",
    "Singer",
    "StochasticVolatility",
    "euler_multinomial",
    "gamma_white_noise",
]
