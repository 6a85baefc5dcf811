"""Pyro's PMMH masks invalid parameters, and takes no refusal for them."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from tests.exact import model_with
from torchsmc import BootstrapFilter
from torchsmc.pyro import PMMH, ParticleHMM


def program(num_particles, offset=0.0):
    rate = pyro.sample("rate", dist.Normal(1.0, 1.0))
    model = model_with(
        transition=lambda x, step: torch.poisson(rate + 0 * x),
        likelihood=lambda x, step: dist.Normal(x + (offset if step.t == 3 else 0), 1.0),
    )
    pyro.sample("y", ParticleHMM(BootstrapFilter(model, num_particles), 4), obs=torch.ones(4))


def test_an_invalid_draw_is_masked():
    kernel = PMMH(program)
    kernel.setup(0, 5)
    with torch.no_grad():
        _, found = kernel._estimates(torch.tensor([[0.5], [-0.5]]))
    assert math.isfinite(found[0]) and found[1] == -math.inf
    assert kernel._target.rejections.last is None


def test_too_many_particles_are_refused():
    def wide():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        model = model_with(initial=lambda: dist.Normal(level, 1.0))
        hmm = ParticleHMM(BootstrapFilter(model, 10**8), 2)
        pyro.sample("y", hmm, obs=torch.ones(10**4, 2))

    with pytest.raises(ValueError, match=r"^this filter needs .* of memory"):
        PMMH(wide).setup(0)


@pytest.mark.slow
def test_a_nan_at_every_start_is_named():
    def broken():
        program(2, math.nan)

    kernel = PMMH(broken)
    kernel.initial_params = {"rate": torch.tensor(1.0)}
    with pytest.raises(ValueError, match=r"found no start.*likelihood produced NaN at step 3"):
        kernel.setup(0)
