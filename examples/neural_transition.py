"""Learn a transition that is a neural network, by gradient ascent on the log-likelihood."""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.distributions import Normal

import torchsmc
from examples.options import Options


class Dynamics(torchsmc.models.GaussianTransitionModel):
    def __init__(self, drift: nn.Module) -> None:
        super().__init__()
        self.drift = drift

    def initial(self) -> Normal:
        return Normal(0.0, 1.5)

    def transition(self, x: Tensor, step: torchsmc.Step) -> Normal:
        return Normal(self.drift(x[..., None])[..., 0], 0.5)

    def observation(self, step: torchsmc.Step) -> tuple[float, float]:
        return 1.0, 0.25


class Truth(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        return 2 * (1.3 * x).sin()


options = Options(__doc__)
truth = Dynamics(Truth())
learnt = Dynamics(nn.Sequential(nn.Linear(1, 24), nn.Tanh(), nn.Linear(24, 1)))
_, y = truth.simulate(15, (100,))

pf = torchsmc.FullyAdaptedFilter(learnt, num_particles=32)
optimiser = torch.optim.Adam(learnt.parameters(), lr=0.05)
steps = options.pick(2, 301)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
for step in range(steps):
    optimiser.zero_grad()
    loss = -pf.log_likelihood(y, gradient="smoothed").sum() / y.numel()
    loss.backward()
    optimiser.step()
    schedule.step()
    if step % 100 == 0:
        print(f"step {step}: {loss:.3f} nats per observation")
best = -torchsmc.FullyAdaptedFilter(truth, 32).log_likelihood(y).sum() / y.numel()
print(f"the true model: {best:.3f}")

grid = torch.linspace(-3, 3, 100)[:, None]
figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(grid, truth.drift(grid), "--", color="0.3", label="truth")
ax.plot(grid, learnt.drift(grid).detach(), label="learnt")
ax.set(xlabel="state", ylabel="mean of the next state")
ax.legend()
options.save(figure, "neural_transition")
