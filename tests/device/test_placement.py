"""Models, priors and random streams go where the data are."""

import pickle
from contextlib import nullcontext

import pandas as pd
import pyro
import pytest
import torch
from pyro.infer import MCMC
from torch.distributions import Normal, TransformedDistribution, Uniform
from torch.distributions.transforms import AffineTransform

import torchsmc
from tests import exact
from tests.device import tasks
from tests.device.accelerator import DEVICE
from torchsmc import BootstrapFilter, learning
from torchsmc.models import ARCH, RangeBearing, Singer, StochasticVolatility

Y = tasks.series(3, DEVICE)
SHORT = {"num_samples": 2, "warmup_steps": 1, "num_chains": 2, **tasks.QUIET}

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")


@pytest.mark.parametrize("model", [exact.Level(), ARCH(1, 0.1, 3), RangeBearing(), Singer()])
def test_a_model_of_plain_numbers_follows_y(model):
    y = model.simulate(2, seed=0)[1].to(DEVICE)
    assert BootstrapFilter(model, 10).log_likelihood(y).device == DEVICE


def test_a_run_on_the_meta_device_gives_the_shapes():
    y = torch.zeros(2, 3, device="meta")
    mean = BootstrapFilter(exact.Level(), 10).smooth(y).mean
    assert mean.is_meta and mean.shape == (2, 3)


def test_to_moves_a_model_of_plain_numbers():
    model = pickle.loads(pickle.dumps(exact.Level().to(DEVICE).float()))
    pf = BootstrapFilter(model, 10)
    assert model.simulate(2)[1].device == pf.run([0.1, 0.3]).mean.device == DEVICE
    assert not model.state_dict()
    with pytest.warns(UserWarning, match="the model was moved to pretend:0"):
        assert pf.run(Y.cpu()).mean.is_cpu
    assert model.cpu().simulate(2)[1].is_cpu


def test_a_model_of_plain_numbers_follows_a_series_with_times():
    data = torchsmc.TimeSeries([Y, Y[:2]], [[0.5, 1, 3], [1, 1]], start=0, max_dt=1.0)
    assert BootstrapFilter(exact.Level(), 10).log_likelihood(data).device == DEVICE


@pytest.mark.parametrize("is_default", [True, False])
def test_a_panel_from_a_frame_goes_to_the_default_device_or_the_models(is_default):
    frame = pd.DataFrame({"unit": list("aabb"), "time": [1, 3, 2, 4], "y": 0.5, "dose": 2.0})
    weather = {"time": [0, 4], "rain": Y[:2]}
    columns = {"unit": "unit", "time": "time", "observed": "y", "inputs": ["dose"]}
    model = exact.Level() if is_default else exact.Level().to(DEVICE)
    with DEVICE if is_default else nullcontext():
        panel = torchsmc.TimeSeries.from_frame(frame, **columns, covariates=weather)
        pf = BootstrapFilter(model, 10)
        early, late = panel.split(2.5)
        assert pf.run(late, state=pf.run(early).state).mean.device == DEVICE


def test_a_model_of_tensors_does_not_follow_y():
    with pytest.raises(ValueError, match=r"model is on cpu.*on pretend:0"):
        BootstrapFilter(exact.Level(torch.ones(2)), 10).run(Y)


def test_priors_of_any_form_follow_y_and_stay_as_they_were():
    priors = {
        "level": Normal(torch.zeros(2), 1.0),
        "phi": TransformedDistribution(Uniform(0.0, 1.0), AffineTransform(torch.tensor(0.1), 0.8)),
        "sigma": lambda earlier: pyro.distributions.LogNormal(-earlier["phi"], 0.3),
    }

    def build(given):
        model = StochasticVolatility(given["level"].sum(-1), given["phi"], given["sigma"])
        return BootstrapFilter(model, 12)

    chains = learning.pmmh(priors, build, Y, **SHORT)
    resumed = learning.pmmh(priors, build, Y, num_samples=1, resume=chains, progress=False)
    assert {x.device for x in resumed.samples.values()} == {DEVICE}
    assert priors["level"].loc.is_cpu


def test_priors_follow_the_model_if_the_data_are_no_tensor():
    def build(given):
        return BootstrapFilter(StochasticVolatility(-1.0, **given).to(DEVICE), 12)

    chains = learning.pmmh(tasks.PRIORS, build, Y.tolist(), **SHORT)
    assert chains.samples["phi"].device == DEVICE


@pytest.mark.parametrize("is_argument", [True, False])
def test_the_priors_of_a_pyro_program_follow_its_data(is_argument):
    panel = torch.stack([Y, -Y])

    def program(y=panel):
        phi = pyro.sample("phi", tasks.PRIORS["phi"])
        with pyro.plate("units", 2):
            mu = pyro.sample("mu", pyro.distributions.Normal(0.0, 1.0))
            pf = BootstrapFilter(StochasticVolatility(mu, phi, 0.4), 12)
            pyro.sample("y", torchsmc.pyro.ParticleHMM(pf, 3), obs=y)

    arguments = [panel] * is_argument
    mcmc = MCMC(torchsmc.pyro.PMMH(program), 2, warmup_steps=0, disable_progbar=True)
    mcmc.run(*arguments)
    assert mcmc.get_samples()["mu"].device == DEVICE
    on_host = {name: x.cpu() for name, x in mcmc.get_samples().items()}
    assert torchsmc.pyro.sample_states(program, on_host, *arguments)["y"].device == DEVICE


@pytest.mark.parametrize("name", tasks.SAMPLERS)
def test_a_seeded_sampler_repeats_itself_and_leaves_the_generators_alone(name):
    def states():
        return torch.cat([torch.get_rng_state(), torch.pretend.get_rng_state()])

    before, first = states(), tasks.SAMPLERS[name](Y[:2])
    assert states().equal(before)
    torch.manual_seed(5)
    assert tasks.SAMPLERS[name](Y[:2]).equal(first)


def test_torch_func_gives_the_gradient_of_autograd():
    def total(phi):
        return tasks.volatility(Y, phi=phi).log_likelihood(Y, gradient="pathwise", seed=0)

    phi = torch.tensor(0.8, device=DEVICE, requires_grad=True)
    (expected,) = torch.autograd.grad(total(phi), phi)
    torch.testing.assert_close(torch.func.grad(total)(phi.detach()), expected)
    forward = torch.func.jacfwd(total, randomness="same")(phi.detach())
    torch.testing.assert_close(forward.float(), expected)
