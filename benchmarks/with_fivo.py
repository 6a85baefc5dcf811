"""One training step of FIVO in eager torchsmc, beside a plain PyTorch loop.

Both sides call the same networks, resample systematically at every step, and leave the resampling
out of the gradient (Maddison et al., 2017). Neither validates the arguments of its distributions.
"""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import pyro
import torch
from pyro.distributions import Delta
from torch import Tensor, nn
from torch.distributions import Distribution, Independent, Normal

import torchsmc
from torchsmc import Step
from torchsmc.tensors.context import set_validation

SERIES = 16
OBSERVED, LATENT, HIDDEN = 8, 8, 64
WARM_CALLS = 4  # A prepared filter checks its model again at calls 2, 4, 8, 16 and so on.


class Gaussian(nn.Module):
    """A network that returns a diagonal normal distribution."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(inputs, HIDDEN), nn.Tanh(), nn.Linear(HIDDEN, 2 * outputs)
        )

    def forward(self, *given: Tensor) -> Distribution:
        joined = given[0] if len(given) == 1 else torch.cat(given, -1)
        mean, scale = self.layers(joined).chunk(2, -1)
        return Independent(Normal(mean, nn.functional.softplus(scale)), 1)


def for_each_particle(y: Tensor, like: Tensor) -> Tensor:
    return y.expand(*like.shape[:-1], -1)


class DeepMarkov(torchsmc.StateSpaceModel):
    """A deep Markov model (Krishnan et al., 2017), whose state is 0 before the first step."""

    def __init__(self) -> None:
        super().__init__()
        self.prior, self.decoder = Gaussian(LATENT, LATENT), Gaussian(LATENT, OBSERVED)
        self.encoder = Gaussian(LATENT + OBSERVED, LATENT)

    def initial(self) -> Distribution:
        return self.prior(torch.zeros(LATENT))

    def initial_proposal(self, y: Tensor, step: Step) -> Distribution:
        return self.proposal(y.new_zeros(*y.shape[:-1], LATENT), y, step)

    def transition(self, x: Tensor, step: Step) -> Distribution:
        return self.prior(x)

    def proposal(self, x: Tensor, y: Tensor, step: Step) -> Distribution:
        return self.encoder(x, for_each_particle(y, x))

    def likelihood(self, x: Tensor, step: Step) -> Distribution:
        return self.decoder(x)

    def by_hand(self, y: Tensor, size: int) -> Tensor:
        z, bound = torch.zeros(size, SERIES, LATENT), torch.zeros(SERIES)
        for y_t in y:
            prior, proposal = self.prior(z), self.encoder(z, for_each_particle(y_t, z))
            z = proposal.rsample()
            log_weights = prior.log_prob(z) + self.decoder(z).log_prob(y_t) - proposal.log_prob(z)
            bound = bound + log_weights.logsumexp(0) - math.log(size)
            z = z.gather(0, systematic(log_weights).expand_as(z))
        return bound


class VRNN(torchsmc.StateSpaceModel):
    """A variational RNN (Chung et al., 2015).

    The transition draws z, and then updates the GRU's memory h for the next step. The proposal is a
    guide for z alone, so the GRU runs once a step.
    """

    def __init__(self) -> None:
        super().__init__()
        self.cell = nn.GRUCell(LATENT + OBSERVED, HIDDEN)
        self.prior, self.decoder = Gaussian(HIDDEN, LATENT), Gaussian(HIDDEN + LATENT, OBSERVED)
        self.encoder = Gaussian(HIDDEN + OBSERVED, LATENT)

    def remember(self, h: Tensor, z: Tensor, y: Tensor) -> Tensor:
        given = torch.cat([z, for_each_particle(y, z)], -1)
        return self.cell(given.view(-1, LATENT + OBSERVED), h.view(-1, HIDDEN)).view(h.shape)

    def inputs_for(self, y: Tensor) -> Tensor:
        """Return what the GRU reads at each step."""
        return y

    def initial(self) -> dict[str, Tensor]:
        z = pyro.sample("z", self.prior(torch.zeros(HIDDEN)))
        h = z.new_zeros(*z.shape[:-1], HIDDEN)
        return {"z": z, "h": h, "next h": self.remember(h, z, torch.zeros(OBSERVED))}

    def initial_proposal(self, y: Tensor, step: Step) -> None:
        pyro.sample("z", self.encoder(y.new_zeros(*y.shape[:-1], HIDDEN), y))

    def transition(self, x: dict[str, Tensor], step: Step) -> dict[str, Tensor]:
        h = x["next h"]
        z = pyro.sample("z", self.prior(h))
        return {"z": z, "h": h, "next h": self.remember(h, z, step.inputs)}

    def proposal(self, x: dict[str, Tensor], y: Tensor, step: Step) -> None:
        h = x["next h"]
        pyro.sample("z", self.encoder(h, for_each_particle(y, h)))

    def likelihood(self, x: dict[str, Tensor], step: Step) -> Distribution:
        return self.decoder(x["h"], x["z"])

    def by_hand(self, y: Tensor, size: int) -> Tensor:
        h, bound = torch.zeros(size, SERIES, HIDDEN), torch.zeros(SERIES)
        for y_t in y:
            prior, proposal = self.prior(h), self.encoder(h, for_each_particle(y_t, h))
            z = proposal.rsample()
            log_ratios = prior.log_prob(z) - proposal.log_prob(z)
            log_weights = log_ratios + self.decoder(h, z).log_prob(y_t)
            bound = bound + log_weights.logsumexp(0) - math.log(size)
            chosen = systematic(log_weights)
            h = self.remember(
                h.gather(0, chosen.expand_as(h)), z.gather(0, chosen.expand_as(z)), y_t
            )
        return bound


class DeltaVRNN(VRNN):
    """The same model with no sites, so that the transition and the proposal each run the GRU."""

    def initial(self) -> Any:
        h = torch.zeros(HIDDEN)
        return {"z": self.prior(h), "h": Delta(h, event_dim=1)}

    def initial_proposal(self, y: Tensor, step: Step) -> Any:
        h = y.new_zeros(*y.shape[:-1], HIDDEN)
        return {"z": self.encoder(h, y), "h": Delta(h, event_dim=1)}

    def transition(self, x: dict[str, Tensor], step: Step) -> Any:
        h = self.remember(x["h"], x["z"], step.inputs)
        return {"z": self.prior(h), "h": Delta(h, event_dim=1)}

    def proposal(self, x: dict[str, Tensor], y: Tensor, step: Step) -> Any:
        h = self.remember(x["h"], x["z"], step.inputs)
        return {"z": self.encoder(h, for_each_particle(y, h)), "h": Delta(h, event_dim=1)}

    def inputs_for(self, y: Tensor) -> Tensor:
        """Return the previous y of each step. That of the first step is not used."""
        return y.roll(1, 0)


def systematic(log_weights: Tensor) -> Tensor:
    """Return the ancestors, `(N, SERIES, 1)`."""
    size = len(log_weights)
    cdf = log_weights.detach().T.softmax(-1).cumsum(-1)
    points = (torch.arange(size) + torch.rand(SERIES, 1)) / size
    return torch.searchsorted(cdf, points).clamp(max=size - 1).T[..., None]


MODELS = {"deep Markov model": DeepMarkov, "VRNN": VRNN, "VRNN by `Delta`": DeltaVRNN}


def training(
    name: str,
    num_particles: int,
    steps: int,
    device: str,
    by_hand: bool = False,
    prepared: bool = False,
) -> Callable[[int], float]:
    """A run is a forward and a backward pass. It returns the mean bound."""
    torch.manual_seed(0)
    model = MODELS[name]().to(device)
    y = torch.randn(steps, SERIES, OBSERVED).to(device)
    y[0] = 0  # `VRNN.initial` cannot read y.
    inputs = model.inputs_for(y) if isinstance(model, VRNN) else None
    pf = torchsmc.GuidedFilter(model, num_particles, ess_threshold=1.0)
    f = pf.prepare(y, inputs) if prepared else None

    def bound() -> Tensor:
        if by_hand:
            with set_validation(False), nullcontext() if y.is_cpu else y.device:
                return model.by_hand(y, num_particles)
        if f is None:
            return pf.log_likelihood(y, inputs=inputs, gradient="variational")
        return f.log_likelihood(gradient="variational")

    def run(seed: int) -> float:
        model.zero_grad()
        with warnings.catch_warnings():  # The networks are untrained.
            warnings.simplefilter("ignore", torchsmc.DegeneracyWarning)
            mean = bound().mean()
        mean.backward()
        return mean.item()

    for _ in range(WARM_CALLS - 1 if prepared else 0):
        run(0)
    return run
