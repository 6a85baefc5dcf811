"""The probability that a random walk stays in a tube: a rare event, as a Feynman-Kac model."""

import torch
from torch import Tensor
from torch.distributions import Normal

import torchsmc
from examples.options import Options

HALF_WIDTH, STEPS = 2.0, 200


class Tube(torchsmc.models.FeynmanKac):
    def initial(self) -> Normal:
        return Normal(0.0, 1.0)

    def transition(self, x: Tensor, step: torchsmc.Step) -> Normal:
        return Normal(x, 1.0)

    def log_potential(self, x: Tensor, step: torchsmc.Step) -> Tensor:
        return x.abs() < HALF_WIDTH


options = Options(__doc__)
pf = torchsmc.BootstrapFilter(Tube(), options.pick(100, 10_000))
probabilities = pf.log_likelihood(torch.zeros(STEPS, 20)).exp()
print(f"20 filters: {probabilities.mean():.3e} +- {probabilities.std() / 20**0.5:.1e}")

cell = 2 * HALF_WIDTH / 1000
grid = (torch.arange(1000, dtype=torch.float64) + 0.5) * cell - HALF_WIDTH
moves = Normal(grid[:, None], 1.0).log_prob(grid).exp() * cell
mass = Normal(0.0, 1.0).log_prob(grid).exp() * cell @ torch.linalg.matrix_power(moves, STEPS - 1)
print(f"quadrature: {mass.sum():.3e}")
