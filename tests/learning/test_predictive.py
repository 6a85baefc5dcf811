"""Posterior forecasts and paths, against a linear model with the parameter in its state."""

import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from tests.exact import NAN, SERIES, assert_mean, model_with
from torchsmc import BootstrapFilter, learning
from torchsmc.models import LinearGaussian

PRIORS = {"drift": Normal(0.0, 1.0)}
WHOLE = LinearGaussian(
    torch.tensor([[0.8, 1.0], [0.0, 1.0]]),
    torch.diag(torch.tensor([0.25, 1e-9])),
    torch.tensor([[1.0, 0.0]]),
    1.0,
)


def build(p):
    model = model_with(transition=lambda x, step: Normal(0.8 * x + p["drift"], 0.5))
    return BootstrapFilter(model, 200, compile=True)


@pytest.fixture(scope="module", params=["pmmh", "smc2"])
def posterior(request):
    if request.param == "smc2":
        return learning.smc2(PRIORS, build, SERIES, num_samples=20_000)
    return learning.pmmh(PRIORS, build, SERIES, num_samples=300, warmup_steps=200, num_chains=200)


def assert_level(draws, mean, variance):
    assert_mean(draws.T, mean[:, 0], bias=0.01)
    assert_mean((draws.T - mean[:, 0]) ** 2, variance[:, 0], bias=0.01)


@pytest.mark.slow
def test_forecasts_carry_the_parameters(posterior):
    future = learning.forecast(posterior, build, SERIES, 4, num_samples=2000)
    truth = WHOLE.kalman_filter(torch.cat([SERIES, torch.full((4,), NAN)])[:, None])
    assert_level(future.states, truth.mean[6:], truth.variance[6:])
    assert_level(future.observations, truth.mean[6:], truth.variance[6:] + 1)


def test_paths_carry_the_parameters(posterior):
    y = pd.Series(SERIES.numpy(), pd.date_range("2020", periods=6))
    result = learning.smooth(posterior, build, y, num_paths=2000)
    truth = WHOLE.kalman_smoother(SERIES[:, None])
    assert_level(result.paths, truth.mean, truth.variance)
    assert torch.allclose(result.mean, result.paths.mean(1), atol=1e-5)
    assert result.to_frame().index.equals(y.index)


def test_anything_else_is_refused():
    with pytest.raises(TypeError, match=r"fit\.best"):
        learning.forecast({"drift": 0.0}, build, SERIES, 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::torchsmc.DegeneracyWarning")
def test_smc2_tempers_an_observation_far_from_its_prior():
    def sharp(p):
        return BootstrapFilter(model_with(likelihood=lambda x, step: Normal(p["m"], 0.1)), 2)

    y = 30 + 0.1 * torch.tensor([0.5, -1.0, 0.2, 1.1, -0.8])
    found = learning.smc2({"m": Normal(0.0, 10.0)}, sharp, y, num_samples=1000)
    truth = LinearGaussian(1.0, 1e-12, 1.0, 0.01, 0.0, 100.0).kalman_filter(y.double())
    assert abs(found.posterior.mean["m"] - truth.mean[-1]) < 0.01
    assert abs(found.posterior.variance["m"] / truth.variance[-1] - 1) < 0.3
    assert abs(found.log_evidence - truth.log_likelihood) < 1
