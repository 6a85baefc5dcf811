"""`ParticleHMM` wherever `GaussianHMM` works."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from pyro.nn import PyroModule, PyroParam, PyroSample

from tests import exact, grid
from tests.exact import NAN, SERIES, Level, assert_mean
from torchsmc import BootstrapFilter
from torchsmc.models import LinearGaussian
from torchsmc.pyro import ParticleHMM, sample_states


@pytest.fixture(autouse=True)
def _fresh_parameters():
    pyro.clear_param_store()


def hmm(model, duration=6, size=100, **options):
    return ParticleHMM(BootstrapFilter(model, size), duration, **options)


def test_log_prob_with_batches_inputs_and_missing_values():
    model, y, inputs = exact.skewed(gaps=True)
    distribution = hmm(model, 5, 20, inputs=inputs).expand([2000])
    assert (distribution.batch_shape, distribution.event_shape, distribution.duration) == (
        (2000,),
        (5, 3),
        5,
    )
    assert distribution.support.check(y)
    assert_mean(
        (distribution.log_prob(y) - model.kalman_filter(y, inputs=inputs).log_likelihood).exp(), 1.0
    )
    with pytest.raises(ValueError, match=r"ending in \(5, 3\)"):
        distribution.log_prob(y.T)


def test_each_batch_element_has_its_own_parameters_and_series():
    model, y = Level(torch.tensor([-0.9, 0.0, 0.9])), torch.stack([SERIES, 2 * SERIES])[:, None]
    truth = model.kalman_filter(y.movedim(-1, 0)).log_likelihood
    assert_mean((hmm(model).expand([300, 2, 3]).log_prob(y) - truth).exp(), 1.0)
    draws = hmm(model).sample((4000,))
    assert_mean(draws[..., 0] * draws[..., 1], model.pull)


def test_conditioning_on_a_prefix():
    rest = hmm(Level(), size=2000).prefix_condition(SERIES[:4])
    truth = Level().kalman_filter(SERIES)
    assert rest.duration == 2
    assert_mean(rest.expand([50]).log_prob(SERIES[4:]), truth.log_likelihood_increments[4:].sum())
    assert_mean(rest.expand([100]).sample((20,)).mean(0), truth.mean[3] * torch.tensor([0.8, 0.64]))


def program(y):
    parameters = {
        "pull": pyro.sample("pull", dist.Uniform(-1.0, 1.0)),
        "sensor": pyro.sample("sensor", dist.LogNormal(0.0, 0.5)),
    }
    return pyro.sample("y", hmm(Level(**parameters)), obs=y)


@pytest.mark.slow
def test_svi_with_vectorised_particles_finds_the_posterior():
    guide = autoguide.AutoNormal(program)
    loss = Trace_ELBO(num_particles=32, vectorize_particles=True)
    svi = SVI(program, guide, pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.985}), loss)
    for _ in range(200):
        svi.step(grid.Y)
    draws = Predictive(guide, num_samples=2000, parallel=True)(grid.Y)
    for name, moments in grid.posterior()[1].items():
        assert draws[name].mean() == pytest.approx(moments[0].item(), abs=0.1)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_under_a_plate(parallel):
    def panel():
        with pyro.plate("series", 3):
            pull = pyro.sample("pull", dist.Uniform(-1.0, 1.0))
            pyro.sample("y", hmm(Level(pull, noise=1e-3, sensor=1e-3)))

    draws = Predictive(panel, num_samples=5, parallel=parallel)()
    assert draws["y"].shape == (5, 3, 6)
    assert torch.allclose(draws["y"][..., 1], draws["pull"] * draws["y"][..., 0], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("nested", [False, True])
def test_pyro_modules_and_params(nested):
    class Learnt(Level, PyroModule):
        def __init__(self):
            super().__init__()
            self.pull = PyroSample(dist.Uniform(-1.0, 1.0))
            self.sensor = PyroParam(torch.tensor(0.7), constraint=dist.constraints.positive)

        def initial(self):
            return dist.Normal(pyro.param("start", torch.tensor(0.0)), 1.0)

    class Outer(PyroModule):
        def __init__(self):
            super().__init__()
            self.inner = Learnt()

        def forward(self, y):
            pyro.sample("y", hmm(self.inner), obs=y)

    lone = Learnt()
    model = Outer() if nested else lambda y: pyro.sample("y", hmm(lone), obs=y)
    svi = SVI(model, autoguide.AutoDelta(model), pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(80):
        svi.step(SERIES + 2)
    values = {name.split(".")[-1]: value for name, value in pyro.get_param_store().items()}
    assert values["start"] > 0.5 and values["pull"] > 0.3 and abs(values["sensor"] - 0.7) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("squeeze", [False, True])
def test_the_forecaster(squeeze):
    class Trend(ForecastingModel):
        def model(self, zero_data, covariates):
            shift = pyro.sample("shift", dist.Normal(0.0, 1.0))
            noise = pyro.sample("noise", dist.LogNormal(-4.0, 0.1))
            noise = noise.squeeze(-1) if squeeze and noise.dim() else noise
            walk = LinearGaussian(torch.eye(1), noise[..., None, None], torch.eye(1), 0.1)
            with pyro.plate("series", 2, dim=-2):
                self.predict(hmm(walk, zero_data.size(-2), 500), zero_data + shift[..., None])

    data = torch.stack([torch.ones(6, 1), -torch.ones(6, 1)])
    forecaster = Forecaster(
        Trend(), data, torch.zeros(6, 0), num_steps=5, num_particles=3, log_every=0
    )
    futures = forecaster(data, torch.zeros(9, 0), num_samples=100)
    assert futures.shape == (100, 1, 2, 3, 1)  # Pyro keeps the dimension of the ELBO's particles.
    assert torch.allclose(futures.mean(0), data[:, :3], atol=0.3)


@pytest.mark.slow
def test_states_from_posterior_draws():
    draws = {"pull": torch.full((150,), 0.8), "sensor": torch.ones(150)}
    y = torch.tensor([0.9, 1.8, NAN, 0.6, 2.1, 1.2])
    paths = sample_states(program, draws, y)["y"]
    assert_mean(paths, Level().linear().kalman_smoother(y).mean)


def test_nuts_is_warned_off():
    with pytest.warns(UserWarning, match="HMC and NUTS"):
        kernel = NUTS(program, max_tree_depth=1, adapt_step_size=False)
        MCMC(kernel, 1, warmup_steps=0, disable_progbar=True).run(SERIES)


def test_the_gradient_is_the_one_asked_for():
    def slope(gradient, through_pyro):
        pull = torch.tensor(0.5, requires_grad=True)
        pf = BootstrapFilter(Level(pull), 30, ess_threshold=1.0)
        torch.manual_seed(0)
        if through_pyro:
            total = ParticleHMM(pf, 6, gradient=gradient).expand([1]).log_prob(SERIES)
        else:
            total = pf.log_likelihood(SERIES[:, None], gradient=gradient)
        return torch.autograd.grad(total.sum(), pull)[0]

    assert slope("variational", True) == slope("variational", False) != slope("pathwise", True)
    with pytest.raises(ValueError, match="unknown gradient 'exact'"):
        hmm(Level(), gradient="exact")
