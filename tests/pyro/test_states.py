"""States and futures after a fit carry the uncertainty of the parameters."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive, autoguide

from tests import exact
from tests.exact import SERIES, Level, Split, assert_mean
from torchsmc import BootstrapFilter, DegeneracyWarning
from torchsmc.pyro import ParticleHMM, filter_states, forecast, sample_states

PULLS = torch.tensor([-0.5, 0.9])
COPIES = 300


def program(y, kind=Level, sensor=1.0):
    pf = BootstrapFilter(kind(pyro.sample("pull", dist.Uniform(-1.0, 1.0)), sensor=sensor), 400)
    with pyro.plate("series", len(y)):
        pyro.sample("y", ParticleHMM(pf, y.shape[-1]), obs=y)


def test_filtered_states_do_not_look_ahead():
    states = filter_states(program, {"pull": PULLS}, SERIES.expand(COPIES, 6), kind=Split)["y"]
    assert states["level"].shape == (2, COPIES, 6) and (states["age"] == torch.arange(6)).all()
    for pull, drawn in zip(PULLS, states["level"], strict=True):
        truth = Level(pull).kalman_filter(SERIES)
        assert_mean(drawn, truth.mean)
        assert_mean((drawn - truth.mean) ** 2, truth.variance)


def test_a_forecast_mixes_the_draws():
    panel = SERIES.expand(100, 6)
    future = forecast(program, {"pull": PULLS}, panel, num_steps=3, num_samples=39)["y"]
    assert future.states.shape == future.observations.shape == (3, 40, 100)
    last = Level(PULLS).kalman_filter(SERIES)
    decay = PULLS ** torch.arange(1, 4)[:, None]
    means = decay * last.mean[-1]
    variances = decay**2 * last.variance[-1] + (1 - decay**2) / (1 - PULLS**2) + 1
    assert_mean(future.observations.mean(1).T, means.mean(1))
    assert_mean(future.observations.square().mean(1).T, (variances + means**2).mean(1))


def test_future_inputs_go_to_their_sites():
    class Pushed(Level):
        def likelihood(self, x, step):
            return super().likelihood(x + step.inputs, step)

    def two():
        for name in "ab":
            distribution = ParticleHMM(BootstrapFilter(Pushed(0.0), 50), 6, inputs=torch.zeros(6))
            pyro.sample(name, distribution, obs=SERIES)

    push = torch.tensor([5.0, -5.0])
    futures = forecast(two, {}, num_steps=2, future_inputs={"a": push, "b": -push})
    assert_mean(futures["a"].observations.T, push)
    assert_mean(futures["b"].observations.T, -push)
    assert_mean(forecast(two, {}, num_steps=2, future_inputs=push)["b"].observations.T, push)
    with pytest.raises(ValueError, match="needs future inputs"):
        forecast(two, {}, num_steps=2)


def test_draws_from_a_guide():
    pyro.clear_param_store()
    panel, guide = torch.stack([SERIES, -SERIES, SERIES]), autoguide.AutoNormal(program)
    guide(panel)
    draws = Predictive(guide, num_samples=4)(panel)
    assert sample_states(program, draws, panel)["y"].shape == (4, 3, 6)
    assert filter_states(program, draws, panel)["y"].shape == (4, 3, 6)
    assert len(forecast(program, draws, panel, num_steps=2)["y"].to_frame()) == 2
    with pytest.raises(TypeError, match="Predictive"):
        filter_states(program, guide, panel)


def test_a_collapse_is_reported_once_for_all_the_draws():
    y = torch.tensor([[0.1, exact.NAN, 300.0]])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filter_states(program, {"pull": torch.linspace(0, 0.9, 5)}, y, sensor=0.05)
    assert [w.category for w in caught] == [DegeneracyWarning]
