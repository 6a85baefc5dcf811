"""The PMMH kernel for Pyro's MCMC."""

import arviz
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

from tests import grid
from tests.exact import Level, assert_mean
from torchsmc import BootstrapFilter
from torchsmc.pyro import PMMH, ParticleHMM

pytestmark = pytest.mark.filterwarnings("ignore:num_chains")


def program(y, resampler="systematic", sensor_prior=None):
    pull = pyro.sample("pull", dist.Uniform(-1.0, 1.0))
    sensor = pyro.sample("sensor", sensor_prior or dist.LogNormal(0.0, 0.5))
    pf = BootstrapFilter(Level(pull, sensor=sensor), 6, resampler=resampler)
    pyro.sample("y", ParticleHMM(pf, len(y)), obs=y)


def sampled(model, *args, steps=60, **options):
    mcmc = MCMC(PMMH(model), steps, warmup_steps=min(steps, 200), disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


@pytest.mark.slow
def test_several_chains_for_arviz():
    mcmc = sampled(program, grid.Y, "independent_weighted", num_chains=2, mp_context="fork")
    by_chain = mcmc.get_samples(group_by_chain=True)
    pull = arviz.convert_to_dataset({name: x.numpy() for name, x in by_chain.items()})["pull"]
    assert dict(pull.sizes) == {"chain": 2, "draw": 60}
    assert (pull[0] != pull[1]).all()
    assert 0 < mcmc.diagnostics()["acceptance rate"]["chain 1"] < 1


@pytest.mark.slow
def test_impossible_parameters_are_rejected():
    draws = sampled(program, grid.Y, "systematic", dist.Normal(0.0, 1.0)).get_samples()["sensor"]
    assert (draws > 0).all() and len(draws.unique()) > 1


@pytest.mark.slow
def test_a_support_that_depends_on_another_site():
    def nested():
        top = pyro.sample("top", dist.Uniform(1.0, 3.0))
        pyro.sample("under", dist.Uniform(0.0, top))
        pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 5.0])))

    draws = sampled(nested, steps=3000).get_samples()
    assert_mean(draws["under"].view(15, -1).mean(1), 1.0)
    assert_mean(draws["shares"].view(15, -1, 3).mean(1), [0.2, 0.3, 0.5])


@pytest.mark.slow
def test_what_would_be_wrong_is_refused():
    with pytest.raises(ValueError, match=r"biased.*independent_weighted"):
        sampled(program, grid.Y, "independent")
    with pytest.raises(ValueError, match="'count' is not one"):
        sampled(lambda: pyro.sample("count", dist.Poisson(1.0)))
    with pytest.raises(ValueError, match=r"no start.*scale"):
        sampled(program, grid.Y, "systematic", dist.Uniform(-2.0, -1.0))
