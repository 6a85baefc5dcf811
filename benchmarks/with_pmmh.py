"""The posterior of the volatility model by `learning.pmmh`, with its defaults, in float32."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import Gamma, Normal, Uniform

from torchsmc import BootstrapFilter, learning
from torchsmc.models import StochasticVolatility

from .returns import returns


def effective_draws(
    num_particles: int, steps: int, offset: int, device: str
) -> Callable[[int], float]:
    """A run returns the smallest ESS of the three parameters. `offset` shifts its seed."""
    y = torch.tensor(returns(steps), dtype=torch.float32, device=device)
    one = y.new_ones(())
    priors = {
        "mu": Normal(0 * one, 2.0),
        "phi": Uniform(0.0, one),
        "sigma": Gamma(2 * one, 4.0),
    }

    def build(parameters: dict[str, Tensor]) -> BootstrapFilter:
        return BootstrapFilter(StochasticVolatility(**parameters), num_particles, compile=True)

    def run(seed: int) -> float:
        chains = learning.pmmh(priors, build, y, seed=seed + offset, progress=False)
        return min(float(size) for size in chains.effective_size.values())

    return run
