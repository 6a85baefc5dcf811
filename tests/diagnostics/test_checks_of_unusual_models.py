"""Checks of a fit, with masks, angles, factors, subclasses, and gaps whose inputs are NaN."""

import math

import pyro
import pytest
import torch
from torch import distributions as dist
from torch.distributions import Binomial, Normal, Poisson

from tests import exact
from tests.diagnostics.test_backtest import with_scores
from torchsmc import BootstrapFilter, TimeSeries, learning
from torchsmc.diagnostics import backtest, one_step_ahead
from torchsmc.distributions.cdf import marginal_cdf
from torchsmc.errors import ModelError

NAN = exact.NAN


def filter_with(likelihood, size=20):
    return BootstrapFilter(exact.model_with(likelihood=likelihood), size)


def draws_of_each_row(likelihood, y, inputs=None):
    """Yield replicated, predicted and imputed observations, each `(T, draws, ...)`."""
    pf = filter_with(likelihood)
    fit = learning.Chains(samples={"unused": torch.zeros(1, 1)}, acceptance_rate=torch.ones(1))
    series = learning.posterior_predictive(fit, lambda p: pf, y, inputs=inputs)
    yield series.transpose(0, 1)
    yield one_step_ahead(pf, y, num_samples=30, inputs=inputs).observations
    yield pf.smooth(y, num_paths=5, impute=True, inputs=inputs).observations


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda x, step: Poisson(step.inputs * x.exp()),
        lambda x, step: Binomial(step.inputs, logits=x),
        lambda x, step: dist.Categorical(logits=(x * step.inputs)[..., None] * torch.arange(3)),
    ],
    ids=["poisson", "binomial", "categorical"],
)
def test_a_gap_whose_input_is_nan_stays_nan(likelihood):
    y, inputs = torch.tensor([2.0, NAN, 1.0, NAN, 0.0]), torch.tensor([3.0, NAN, 2.0, 2.0, 2.0])
    for draws in draws_of_each_row(likelihood, y, inputs):
        assert torch.equal(draws.isnan(), inputs.isnan()[:, None].expand_as(draws))
    scores = backtest(filter_with(likelihood), y, horizons=2, inputs=inputs)
    assert scores.crps[:, 0].isfinite().tolist() == [True, False, True, False]


def test_one_units_nan_input_leaves_the_gap_of_another_to_be_drawn():
    y = torch.tensor([1.0, NAN, 2.0])
    panel = TimeSeries([y, y], inputs=[y, torch.ones(3)])
    for draws in draws_of_each_row(lambda x, step: Poisson(step.inputs * x.exp()), panel):
        assert draws[1, :, 0].isnan().all() and draws.isnan().sum() == draws.shape[1]


def test_previous_y_skips_a_gap_that_cannot_be_drawn():
    def likelihood(x, step):
        return Normal(step.previous_y + step.inputs + 0 * x, 0.01)

    y, inputs = torch.tensor([5.0, NAN, 7.0, 9.0]), torch.tensor([5.0, NAN, 2.0, 2.0])
    series = next(draws_of_each_row(likelihood, y, inputs))
    assert series.mean(1).allclose(y, atol=0.01, equal_nan=True)
    assert backtest(filter_with(likelihood), y, horizons=2, inputs=inputs).crps[0, 0] < 0.01


def test_a_binomial_of_a_nan_count_raises():
    def transition(x, step):
        return torch.binomial((8 - 5 * step.t + 0 * x).sqrt().round(), torch.full_like(x, 0.3))

    with pytest.raises(ModelError, match="transition produced NaN at step 2"):
        exact.model_with(transition=transition).simulate(4)
    pf = BootstrapFilter(exact.model_with(transition=transition), 5)
    with pytest.raises(ModelError, match="NaN"):
        pf.forecast(pf.run(exact.SERIES[:2]).state, 2)


def test_a_returned_binomial_of_a_nan_count_raises():
    model = exact.model_with(transition=lambda x, step: Binomial(step.inputs, logits=x))
    inputs = torch.tensor([3.0, 3.0, 3.0, 3.0, 3.0, NAN])
    with pytest.raises(ModelError, match="NaN at step 5"):
        model.simulate(6, inputs=inputs)
    with pytest.raises(ModelError, match="NaN at step 5"):
        BootstrapFilter(model, 5).run(exact.SERIES, inputs=inputs)


def test_a_masked_value_is_not_scored():
    pf = filter_with(lambda x, step: pyro.distributions.Normal(x, 1.0).mask(step.inputs > 0))
    y = torch.tensor([0.1, 0.3, -999.0, 0.2])
    scores = backtest(pf, y, inputs=y)
    for score in (scores.log_score, scores.crps, scores.pit):
        assert score[:, 0].isnan().tolist() == [False, True, False]


def test_an_angle_is_scored_round_the_circle():
    pf = filter_with(lambda x, step: dist.VonMises(math.pi + 0 * x, 400.0), 2)
    y = math.pi + torch.tensor([0.05, 0.05 - 2 * math.pi]).expand(60, 2)
    scores, z = backtest(pf, y, num_samples=100), Normal(0.0, 1.0).cdf(torch.tensor(1.0))
    crps = 2 * z - 1 + 2 * math.exp(-0.5) / (2 * math.pi) ** 0.5 - math.pi**-0.5
    exact.assert_mean(scores.crps[:, 0], 0.05 * crps, 1e-4)
    exact.assert_mean(scores.pit[:, 0], z, 0.005)


class HeavyTailed(Normal):
    def log_prob(self, value):
        return dist.StudentT(3.0, self.loc, self.scale).log_prob(value)


def with_factor(x, step):
    pyro.factor("penalty", -x.square())
    return pyro.sample("y", pyro.distributions.Normal(x, 1.0))


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [(lambda x, step: HeavyTailed(x, 1.0), "parent's sampler"), (with_factor, "has factors")],
)
def test_forecasts_that_do_not_follow_the_density_warn(likelihood, message):
    with pytest.warns(UserWarning, match=message):
        backtest(filter_with(likelihood), exact.SERIES, num_samples=10)


def test_a_transform_does_not_hide_an_inherited_distribution_function():
    wrapped = dist.TransformedDistribution(HeavyTailed(0.0, 1.0), dist.ExpTransform())
    assert marginal_cdf(wrapped, torch.tensor(2.0), torch.tensor(0.5)) is None


def test_imputing_beside_a_shared_random_effect_warns():
    def likelihood(x, step):
        mean = (x + torch.randn_like(x))[..., None].expand(*x.shape, 2)
        return dist.Independent(Normal(mean, 1.0), 1)

    with pytest.warns(UserWarning, match="may depend on each other"):
        filter_with(likelihood).smooth(torch.tensor([[0.0, 0.1], [NAN, 0.5]]), impute=True)


def test_comparing_different_data_warns():
    pf, y = filter_with(lambda x, step: Normal(x, 1.0)), exact.SERIES
    whole = backtest(pf, y)
    assert whole.compare(backtest(pf, y.where(y != y[2], NAN).double())).mean.isfinite()
    with pytest.warns(UserWarning, match="different values of y"):
        whole.compare(backtest(pf, y / 2))


def test_a_short_unit_of_a_long_panel_has_its_whole_error():
    differences = torch.randn(200, 2000)
    differences[8:] = NAN
    error = with_scores(differences, 1).compare(with_scores(0 * differences, 1)).standard_error
    exact.assert_mean(error[0].square(), 1 / 8)


def test_as_many_scenarios_as_units_leave_the_units_independent():
    model = exact.model_with(likelihood=lambda x, step: Poisson(step.inputs))
    pf = BootstrapFilter(model, 5)
    state = pf.run(torch.ones(3, 2), inputs=torch.ones(3, 1)).state
    plans = torch.tensor([3.0, 4.0]).view(1, 2, 1)
    errors = pf.forecast(state, 1, inputs=plans, num_samples=2000).observations[0] - plans
    exact.assert_mean(errors.prod(-1), 0.0)
