"""`ParticleHMM` on a prepared filter."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, autoguide

import torchsmc
from tests.exact import SERIES, Level, assert_mean
from torchsmc.pyro import PMMH, ParticleHMM

PULL = dist.Uniform(-1.0, 1.0)
PANEL = torch.stack([SERIES, -SERIES.flip(0), 2 * SERIES])


def prepare(y=SERIES, compile=True, model=Level, inputs=None):
    def build(p):
        return torchsmc.BootstrapFilter(model(**p), 100, compile=compile)

    return torchsmc.prepare(build, {"pull": torch.tensor(0.1)}, y, inputs=inputs)


def exactly(pull, y=SERIES):
    return Level(pull).kalman_filter(y).log_likelihood


@pytest.mark.parametrize("compile", [False, True])
def test_parameters_and_values_broadcast_as_in_pyro(compile):
    g = prepare(PANEL.T, compile)
    pull = torch.tensor([0.8, -0.4, 0.3]).repeat(300, 1)
    hmm = ParticleHMM(g, 6, params={"pull": pull})
    assert hmm.batch_shape == (300, 3)
    assert_mean((hmm.log_prob(PANEL) - exactly(pull[0], PANEL.T)).exp(), 1.0)
    shorter = ParticleHMM(g, 4, params={"pull": torch.full((300, 1), 0.5)})
    assert_mean((shorter.log_prob(PANEL[:2, :4]) - exactly(0.5, PANEL[:2, :4].T)).exp(), 1.0)


def test_its_inputs_are_the_default():
    class Shifted(Level):
        def likelihood(self, x, step):
            return super().likelihood(x + step.inputs, step)

    g, params = prepare(model=Shifted, inputs=torch.ones(6)), {"pull": torch.full((300,), 0.5)}
    for inputs, shift in [(None, 1.0), (-torch.ones(6), -1.0)]:
        found = ParticleHMM(g, 6, params=params, inputs=inputs).log_prob(SERIES)
        assert_mean((found - exactly(0.5, SERIES - shift)).exp(), 1.0)


@pytest.mark.slow
def test_svi_with_a_subsampled_plate_and_vectorised_particles_agrees_with_a_fresh_filter():
    g = prepare(PANEL.T)

    def program(is_prepared):
        params = {"pull": pyro.sample("pull", PULL)}
        fresh = torchsmc.BootstrapFilter(Level(**params), 100, compile=True)
        with pyro.plate("series", 3, subsample_size=2) as rows:
            pf, given = (g, params) if is_prepared else (fresh, None)
            pyro.sample("y", ParticleHMM(pf, 6, params=given, gradient="pathwise"), obs=PANEL[rows])

    fitted = []
    for is_prepared in (False, True):
        pyro.clear_param_store()
        pyro.set_rng_seed(0)
        guide = autoguide.AutoNormal(program)
        loss = Trace_ELBO(num_particles=4, vectorize_particles=True)
        svi = SVI(program, guide, pyro.optim.SGD({"lr": 0.02}), loss)
        losses = [svi.step(is_prepared) for _ in range(5)]
        fitted.append(torch.tensor([*losses, guide.median()["pull"].item()]))
    assert torch.allclose(*fitted, atol=0.02)


@pytest.mark.slow
def test_pmmh_predictive_and_states_take_it():
    g = prepare()

    def program(y=None):
        pyro.sample("y", ParticleHMM(g, 6, params={"pull": pyro.sample("pull", PULL)}), obs=y)

    kernel, pull = PMMH(program), torch.tensor(0.7)
    kernel.setup(0, SERIES)
    assert kernel._target._traced is not None
    with torch.no_grad():
        _, found = kernel._estimates(kernel.transforms["pull"](pull).expand(50, 1))
    assert_mean((found - exactly(pull) - ((1 - pull**2) / 4).log()).exp(), 1.0)

    draws = {"pull": pull.expand(500)}
    simulated = Predictive(program, draws, parallel=True)()["y"].reshape(500, 6)
    expected = Level(pull.expand(50_000)).simulate(6)[1]
    assert_mean(simulated[:, 4] * simulated[:, 5], (expected[4] * expected[5]).mean())
    few = {"pull": pull.expand(3)}
    assert torchsmc.pyro.sample_states(program, few, SERIES)["y"].shape == (3, 6)
    future = torchsmc.pyro.forecast(program, few, SERIES, num_steps=2, num_samples=6)["y"]
    assert future.observations.shape == (2, 6)


def test_a_pyro_parameter_inside_build_is_read_at_each_call():
    def model(pull):
        return Level(pull, sensor=pyro.param("sensor", torch.tensor(1.0)))

    pyro.clear_param_store()
    with pytest.warns(torchsmc.CompileWarning, match="not among its params"):
        g = prepare(model=model)
    pyro.get_param_store()["sensor"] = torch.tensor(3.0)
    found = ParticleHMM(g, 6, params={"pull": torch.full((300,), 0.5)}).log_prob(SERIES)
    truth = Level(0.5, sensor=3.0).kalman_filter(SERIES).log_likelihood
    assert found.requires_grad
    assert_mean((found.detach() - truth).exp(), 1.0)


def test_params_need_a_prepared_filter():
    with pytest.raises(TypeError, match=r"torchsmc\.prepare"):
        ParticleHMM(torchsmc.BootstrapFilter(Level(), 5), 6, params={"pull": torch.zeros(())})
