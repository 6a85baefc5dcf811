"""A draw with invalid parameters is an error on every path, and trips no device-side assert."""

import pytest
import torch
from torch.distributions import Bernoulli, Categorical, Normal, Poisson

from tests import exact
from tests.device.accelerator import DEVICE
from torchsmc import BootstrapFilter, ModelError, learning

DRAWS = {
    "Bernoulli": lambda x, value: Bernoulli(0 * x + value),
    "torch.normal": lambda x, value: torch.normal(x, 0 * x + value),
    "torch.poisson": lambda x, value: torch.poisson(0 * x + value),
    "Categorical": lambda x, value: (
        x + Categorical(torch.stack([x**0, 0 * x + value], -1)).sample()
    ),
}


def run(draw, device, compile):
    model = exact.model_with(transition=lambda x, step: draw(x, step.inputs))
    values = torch.tensor([0.5, 0.5, 0.5, -0.5], device=device)
    BootstrapFilter(model, 10, compile=compile).run(torch.zeros_like(values), inputs=values)


@pytest.mark.parametrize(("device", "compile"), [(DEVICE, False), ("cpu", "inductor")], ids=str)
@pytest.mark.parametrize("name", DRAWS)
def test_the_error_names_the_method_and_the_step(name, device, compile):
    with pytest.raises(ModelError, match="transition produced NaN at step 3"):
        run(DRAWS[name], device, compile)


def test_weights_that_all_the_particles_share():
    def draw(x, value):
        return x + torch.multinomial(torch.stack([value**0, value]), x.numel(), True).view(x.shape)

    with pytest.raises(ModelError, match="transition produced NaN at step 3"):
        run(draw, DEVICE, True)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sampler_rejects_the_parameters():
    def build(given):
        model = exact.model_with(transition=lambda x, step: Poisson(given["rate"] + 0 * x))
        return BootstrapFilter(model, 10)

    y = torch.ones(3, device=DEVICE)
    result = learning.smc2({"rate": Normal(0.0, 1.0)}, build, y, num_samples=40, progress=False)
    posterior = result.posterior
    assert (posterior.particles["rate"][posterior.log_weights.isfinite()] >= 0).all()
