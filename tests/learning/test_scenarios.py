"""Scenarios keep their own distributions, and share their random numbers."""

import pandas as pd
import pyro
import pytest
import torch
from scipy import stats
from torch.distributions import Bernoulli, Beta, Binomial, Gamma, NegativeBinomial, Normal, Poisson

from tests.exact import NAN, SERIES, assert_mean, model_with, repeated
from torchsmc import BootstrapFilter, TimeSeries, learning
from torchsmc.models import LinearGaussian

LEVELS = torch.tensor([30.0, 28.0, 30.0, 3.0])
FAMILIES = {
    "poisson": (Poisson, stats.poisson),
    "gamma": (lambda u: Gamma(u, 1.0), stats.gamma),
    "beta": (lambda u: Beta(u, 5.0), lambda u: stats.beta(u, 5)),
    "bernoulli": (lambda u: Bernoulli(u / 40), lambda u: stats.bernoulli(u / 40)),
    "binomial": (lambda u: Binomial(100 - u, u / 70), lambda u: stats.binom(100 - u, u / 70)),
    "negative": (lambda u: NegativeBinomial(u, 0.6), lambda u: stats.nbinom(u, 0.4)),
    "normal": (lambda u: Normal(0.0, u), lambda u: stats.norm(0, u)),
}


@pytest.mark.parametrize("is_simulator", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_each_sampler_is_coupled_and_keeps_its_distribution(family, is_simulator):
    ours, reference = FAMILIES[family]

    def transition(x, step):
        distribution = ours(step.inputs + 0 * x)
        return distribution.sample() if is_simulator else distribution

    pf = BootstrapFilter(model_with(transition=transition), 5)
    state = pf.init(0.0, inputs=torch.tensor(1.0))
    draws = pf.forecast(state, 2, num_samples=20_000, inputs=LEVELS.expand(2, 4)).states[1]
    for own, level in zip(draws.T, LEVELS.tolist(), strict=True):
        truth = reference(level)
        cuts = torch.tensor(truth.ppf([0.05, 0.3, 0.7, 0.95]))
        assert_mean(own[:, None] <= cuts, truth.cdf(cuts))
    assert torch.equal(draws[:, 0], draws[:, 2])
    assert torch.corrcoef(draws.T)[0, 1] > 0.8


def pushed(p):
    def transition(x, step):
        return Normal(0.8 * x + p["gain"] * step.inputs, 0.5)

    return BootstrapFilter(model_with(transition=transition), 100)


def chains_of(gains):
    return learning.Chains(samples={"gain": gains[None]}, acceptance_rate=torch.ones(1))


class Pushed(LinearGaussian):
    def dynamics(self, step):
        return self.transition_matrix, self.transition_covariance, step.inputs


def test_scenarios_after_a_fit_match_kalman():
    plans, past = torch.tensor([[1.0, 0.0, -2.0], [0.5, 0.0, 1.0]]), torch.ones(6)
    options = {"inputs": past, "future_inputs": plans, "num_samples": 1500}
    future = learning.forecast(chains_of(torch.ones(2)), pushed, SERIES, 2, **options)
    y = repeated(torch.cat([SERIES, torch.full((2,), NAN)]), 3)
    inputs = torch.cat([repeated(past, 3), plans])
    truth = Pushed(0.8, 0.25, 1.0, 1.0, scalar=True).kalman_filter(y, inputs=inputs)
    draws = future.observations.transpose(0, 1)
    assert_mean(draws, truth.mean[6:], bias=0.02)
    assert_mean((draws - truth.mean[6:]) ** 2, truth.variance[6:] + 1, bias=0.02)


def test_scenarios_of_a_panel_share_parameters_and_noise_but_units_do_not():
    plans = torch.tensor([0.0, 1.0]).view(1, 2, 1)
    options = {"inputs": torch.zeros(6), "future_inputs": plans, "num_samples": 300}
    fit = chains_of(torch.tensor([2.0, 5.0]))
    draws = learning.forecast(fit, pushed, repeated(SERIES, 2), 1, **options).observations[0]
    assert draws.shape == (300, 2, 2)
    assert (draws[:, 1] - draws[:, 0]).round(decimals=3).unique().tolist() == [2.0, 5.0]
    assert torch.corrcoef(draws[:, 0].T)[0, 1].abs() < 0.3


def test_a_site_that_reads_only_parameters_is_shared():
    def build(p):
        def transition(x, step):
            return pyro.sample("shock", pyro.distributions.Gamma(p["gain"], 1.0)) + step.inputs

        return BootstrapFilter(model_with(transition=transition), 4)

    options = {"inputs": torch.zeros(6), "future_inputs": torch.zeros(1, 3), "num_samples": 20}
    draws = learning.forecast(chains_of(torch.ones(2)), build, SERIES, 1, **options).states[0]
    assert (draws == draws[:, :1]).all() and len(draws.unique()) == 20


@pytest.mark.parametrize("is_time_series", [False, True])
def test_a_branch_starts_from_the_earlier_rows(is_time_series):
    dates = pd.date_range("2021-01-04", periods=6, freq="W-MON")
    pushes = torch.tensor([0.0, 1.0, -1.0, 2.0, -3.0, 0.5])
    y, fit = pd.Series(SERIES.numpy(), dates), chains_of(torch.ones(2))
    options = {"start": "2021-01-20", "inputs": pushes}
    if is_time_series:
        y = TimeSeries(y, inputs=options.pop("inputs"))
    hidden = torch.cat([SERIES[:3], torch.full((3,), NAN)])
    truth = Pushed(0.8, 0.25, 1.0, 1.0, scalar=True).kalman_filter(hidden, inputs=pushes).mean[3:]
    as_it_was = learning.forecast(fit, pushed, y, **options)
    assert_mean(as_it_was.states.T, truth, bias=0.02)
    assert (as_it_was.index[:] == dates[3:]).all()
    plans = torch.tensor([[2.0, 0.0]])
    both = learning.forecast(fit, pushed, y, 1, future_inputs=plans, **options).states[0]
    assert_mean(both, truth[0] - torch.tensor([0.0, 2.0]), bias=0.02)
    with pytest.raises(ValueError, match="only 3 rows from start on"):
        learning.forecast(fit, pushed, y, 4, **options)
    with pytest.raises(ValueError, match="start must be a row from 1 to 6"):
        learning.forecast(fit, pushed, y, 1, **options | {"start": 7})
