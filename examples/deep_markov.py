"""Train a deep Markov model and its proposal by FIVO, on simulated data.

The data come from a noisy oscillator that six sensors observe. FIVO (Maddison et al., 2017)
maximises the expected log of a particle filter's likelihood estimate, which is a lower bound on the
log-likelihood.
"""

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal

import torchsmc
from examples.options import Options

LATENT, SENSORS, HIDDEN = 2, 6, 32
STEPS, BATCH = 20, 32


class Oscillator(torchsmc.StateSpaceModel):
    """The true model: a point that turns about the origin, and is drawn to the unit circle."""

    def __init__(self) -> None:
        super().__init__()
        angle = torch.tensor(0.5)
        self.turn = torch.tensor([[angle.cos(), angle.sin()], [-angle.sin(), angle.cos()]])
        self.sensors = 1.5 * torch.randn(LATENT, SENSORS)

    def signal(self, x: Tensor) -> Tensor:
        return (x @ self.sensors).tanh()

    def initial(self) -> Distribution:
        return Independent(Normal(torch.zeros(LATENT), 0.7), 1)

    def transition(self, x: Tensor, step: torchsmc.Step) -> Distribution:
        pulled = 2 * x / (1 + x.norm(dim=-1, keepdim=True))
        return Independent(Normal(pulled @ self.turn, 0.15), 1)

    def likelihood(self, x: Tensor, step: torchsmc.Step) -> Distribution:
        return Independent(Normal(self.signal(x), 0.3), 1)


class GaussianNetwork(nn.Module):
    """Maps its input to a diagonal normal distribution, whose mean is added to `offset`."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(inputs, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 2 * outputs)
        )

    def forward(self, given: Tensor, offset: Tensor | float = 0.0) -> Distribution:
        mean, scale = self.layers(given).chunk(2, -1)
        return Independent(Normal(offset + mean, nn.functional.softplus(scale) + 0.01), 1)


class DeepMarkov(torchsmc.StateSpaceModel):
    """The model to be learnt. Its transition, likelihood and proposals are all networks."""

    def __init__(self) -> None:
        super().__init__()
        self.dynamics = GaussianNetwork(LATENT, LATENT)
        self.decoder = GaussianNetwork(LATENT, SENSORS)
        self.first_encoder = GaussianNetwork(SENSORS, LATENT)
        self.encoder = GaussianNetwork(LATENT + SENSORS, LATENT)

    def initial(self) -> Distribution:
        return Independent(Normal(torch.zeros(LATENT), 1.0), 1)

    def transition(self, x: Tensor, step: torchsmc.Step) -> Distribution:
        return self.dynamics(x, offset=x / 2)

    def likelihood(self, x: Tensor, step: torchsmc.Step) -> Distribution:
        return self.decoder(x)

    def initial_proposal(self, y: Tensor, step: torchsmc.Step) -> Distribution:
        return self.first_encoder(y)

    def proposal(self, x: Tensor, y: Tensor, step: torchsmc.Step) -> Distribution:
        return self.encoder(torch.cat([x, y.expand(*x.shape[:-1], -1)], -1), offset=x / 2)


@torch.no_grad()
def score(pf: torchsmc.ParticleFilter, y: Tensor) -> float:
    """Return the estimate of the log-likelihood, in nats for each step of a series."""
    return pf.log_likelihood(y).mean().item() / STEPS


options = Options(__doc__)
truth, model = Oscillator(), DeepMarkov()
_, training = truth.simulate(STEPS, (1024,))
states, held_out = truth.simulate(STEPS, (options.pick(8, 128),))

pf = torchsmc.GuidedFilter(model, num_particles=8, ess_threshold=1.0)
prepared = pf.prepare(training[:, :BATCH])
optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
updates = options.pick(2, 501)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, updates)
bounds = {}
for update in range(updates):
    if update % 25 == 0:
        bounds[update] = score(pf, held_out)
    if update % 100 == 0:
        print(f"update {update}: the held-out bound is {bounds[update]:.2f} nats a step")
    minibatch = training[:, torch.randint(training.shape[1], (BATCH,))]
    optimiser.zero_grad()
    loss = -prepared.log_likelihood(y=minibatch, gradient="variational").mean() / STEPS
    loss.backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimiser.step()
    schedule.step()

unguided = score(torchsmc.BootstrapFilter(model, 8, ess_threshold=1.0), held_out)
best = score(torchsmc.BootstrapFilter(truth, 2000), held_out)
print(f"the learnt model without its proposal, 8 particles: {unguided:.2f}")
print(f"the learnt model, 500 particles: {score(torchsmc.GuidedFilter(model, 500), held_out):.2f}")
print(f"the true model, 2,000 particles: {best:.2f}")

filtered = torchsmc.GuidedFilter(model, 500).run(
    held_out[:, 0], expectations={"signal": lambda x: model.decoder(x).mean}
)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.plot(list(bounds), list(bounds.values()), label="FIVO bound, 8 particles")
left.axhline(best, linestyle="--", color="0.3", label="log-likelihood of the true model")
left.set(xlabel="update", ylabel="nats a step, on held-out series")
left.legend()
right.plot(held_out[:, 0, 0], ".", color="0.6", label="observed")
right.plot(truth.signal(states[:, 0])[:, 0], "--", color="0.3", label="true signal")
right.plot(filtered.expectations["signal"][:, 0], label="filtered by the learnt model")
right.set(xlabel="step", ylabel="first sensor", xticks=range(0, STEPS + 1, 5))
right.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize="small")
options.save(figure, "deep_markov")
