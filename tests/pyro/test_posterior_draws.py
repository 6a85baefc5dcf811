"""Which posterior draws are put into a program."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from torchsmc import BootstrapFilter, StateSpaceModel
from torchsmc.pyro import ParticleHMM, filter_states, sample_states


def program(data):
    noise = pyro.sample("noise", dist.Uniform(0.05, 0.1))
    model = StateSpaceModel.from_functions(
        lambda: dist.Normal(0.0, 1.0),
        lambda x, step: dist.Normal(0 * x, 1.0),
        lambda x, step: dist.Normal(x, noise),
    )
    pyro.sample("y", ParticleHMM(BootstrapFilter(model, 2000), duration=3), obs=data)


@pytest.mark.parametrize("states", [sample_states, filter_states])
@pytest.mark.parametrize(("data", "level"), [(torch.ones(3), 1.0), (None, -1.0)])
def test_draws_of_the_series_are_used_only_if_there_are_no_data(states, data, level):
    draws = {"noise": torch.full((2,), 0.07), "y": -torch.ones(2, 3)}
    assert (states(program, draws, data)["y"] - level).abs().max() < 0.5
