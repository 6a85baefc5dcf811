"""Models that are Pyro programs themselves, with observations by name, inside another."""

import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, SVI, Predictive, Trace_ELBO, autoguide

from tests.exact import assert_mean, model_with
from tests.model.sites.programs import COUNTS, READINGS, Y, enumerated, switching
from torchsmc import BootstrapFilter, ModelError
from torchsmc.pyro import PMMH, ParticleHMM, filter_states, forecast, sample_states

pytestmark = pytest.mark.filterwarnings("ignore:.*has not mixed")

FRAME = pd.DataFrame({"count": COUNTS.numpy(), "reading": READINGS.numpy()})


def hmm(size=20, compile=False, **parameters):
    return ParticleHMM(BootstrapFilter(switching(**parameters), size, compile=compile), 5)


def program(y=None, **options):
    pyro.sample("y", hmm(pull=pyro.sample("pull", dist.Uniform(0.0, 1.0)), **options), obs=y)


@pytest.mark.parametrize("y", [dict(reversed(Y.items())), FRAME, dict(FRAME)])
def test_values_go_to_sites_by_name(y):
    assert_mean((hmm().expand([1000]).log_prob(y) - enumerated()[0]).exp(), 1.0)


def test_the_entries_of_a_dict_have_the_batch_before_time():
    other = {"reading": -READINGS, "count": COUNTS}
    both = {"reading": torch.stack([READINGS, -READINGS]), "count": COUNTS}
    truth = torch.stack([enumerated()[0], enumerated(other)[0]])
    assert_mean((hmm(100).expand([500, 2]).log_prob(both) - truth).exp(), 1.0)
    with pytest.raises(ValueError, match=r"No site reads \['price'\]"):
        hmm().log_prob(Y | {"price": COUNTS})


def test_only_the_programs_own_sites_are_traced():
    trace = poutine.trace(program).get_trace(FRAME)
    assert trace.stochastic_nodes + trace.observation_nodes == ["pull", "y"]
    draws = Predictive(program, num_samples=3, parallel=True)()
    assert {name: x.shape for name, x in draws.items()} == {"pull": (3,), "y": (3, 5, 2)}


def test_a_plate_of_the_model_that_the_program_has_too():
    def transition(x, step):
        with pyro.plate("units", 2):
            return x + pyro.sample("shock", dist.Normal(0.0, 1.0)).sum(-1)

    pf = BootstrapFilter(model_with(transition=transition), 10)
    with pyro.plate("series", 3):
        assert pyro.sample("y", ParticleHMM(pf, 5)).shape == (3, 5)
    with pyro.plate("units", 3), pytest.raises(ModelError, match="plate 'units' collides"):
        ParticleHMM(pf, 5)


@pytest.mark.slow
def test_a_traced_chain_on_a_frame():
    grid = torch.linspace(0.01, 0.99, 50)
    shares = torch.stack([enumerated(pull=pull)[0] for pull in grid]).softmax(0)
    calls = []

    def counted(y):
        calls.append(None)
        program(y, compile=True)

    mcmc = MCMC(PMMH(counted), 1000, warmup_steps=100, disable_progbar=True)
    mcmc.run(FRAME)
    assert len(calls) < 100
    assert_mean(mcmc.get_samples()["pull"].view(20, -1).mean(1), shares @ grid)


@pytest.mark.parametrize("y", [Y, FRAME])
def test_svi_and_what_follows_it(y):
    pyro.clear_param_store()
    guide = autoguide.AutoNormal(program)
    loss = Trace_ELBO(num_particles=3, vectorize_particles=True)
    svi = SVI(program, guide, pyro.optim.Adam({}), loss)
    svi.step(y)
    assert guide.locs.pull != 0
    draws = Predictive(guide, num_samples=2)(y)
    for states in (sample_states, filter_states):
        assert states(program, draws, y)["y"]["regime"].shape == (2, 5)
    future = forecast(program, draws, y, num_steps=3)["y"]
    assert_mean((future.observations["count"] - 1.5 * future.states["regime"]).T, 1.0)
