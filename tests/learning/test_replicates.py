"""Replicated series, ArviZ's groups, imputed gaps and the error of the evidence."""

import arviz
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Poisson

from tests import exact
from torchsmc import BootstrapFilter, StateSpaceModel, TimeSeries, learning

DATES = pd.date_range("2022-03-01", periods=6, name="day")


def offset(p):
    model = exact.model_with(likelihood=lambda x, step: Normal(x + p["offset"], 1.0))
    return BootstrapFilter(model, 100)


def chains_of(offsets):
    return learning.Chains(samples={"offset": offsets}, acceptance_rate=torch.ones(len(offsets)))


def fits():
    scores = {"log_likelihoods": torch.tensor([-9.0, -1.0]), "standard_errors": torch.zeros(2)}
    scores["estimates"] = {"offset": torch.tensor([-7.0, 2.0])}
    yield learning.Fit(**scores, traces={}, log_likelihood_traces=torch.zeros(1, 2)), 0.0
    yield chains_of(torch.tensor([[1.0, 3.0]])), 1.0


@pytest.mark.parametrize(("fit", "variance"), [*fits()], ids=["fit", "chains"])
def test_replicates_have_new_states_and_one_draw_of_the_parameters(fit, variance):
    errors = learning.posterior_predictive(fit, offset, exact.SERIES, num_samples=4000) - 2
    prior = exact.Level().kalman_filter(exact.SERIES * exact.NAN).variance
    exact.assert_mean(errors, 0.0)
    exact.assert_mean(errors**2, prior + 1 + variance)
    exact.assert_mean(errors[:, 0] * errors[:, 5], 0.8**5 + variance)


def test_replicates_of_a_panel_end_with_their_units():
    data = TimeSeries([exact.SERIES, exact.SERIES[:4]], max_dt=0.5)
    replicates = learning.posterior_predictive(chains_of(torch.ones(1, 2)), offset, data)
    assert torch.equal(replicates.isnan(), data.y.isnan().expand(200, 6, 2))


def test_arviz_gets_one_step_log_likelihoods_by_date():
    y = pd.Series(exact.SERIES.numpy(), DATES).mask(DATES[2] == DATES)
    draws = torch.tensor([[0.0], [1.5]]) + 0.01 * torch.randn(2, 150)
    data = chains_of(draws).to_arviz(offset, y)
    assert data.observed_data["y"].to_series().equals(y.dropna())
    assert data.posterior_predictive["y"].dims == ("chain", "draw", "day")
    for chain, shift in enumerate([0.0, 1.5]):
        truth = exact.Level().kalman_filter(torch.tensor(y.values) - shift)
        found = torch.tensor(data.log_likelihood["y"].values[chain])
        exact.assert_mean(
            found.exp(), truth.log_likelihood_increments[y.notna().values.copy()].exp(), 0.003
        )
        exact.assert_mean(torch.tensor(data.posterior_predictive["y"].values[chain]), shift)
    assert arviz.loo(data).n_data_points == 5


def test_arviz_gets_the_units_of_a_panel():
    fit, units = chains_of(0.1 * torch.randn(2, 50)), ["north", "south"]
    data = fit.to_arviz(offset, TimeSeries([exact.SERIES] * 2, units=units))
    assert data.log_likelihood["y"].sel(unit="south").dims == ("chain", "draw", "row")
    ragged = TimeSeries([exact.SERIES, exact.SERIES[:4]], [DATES, DATES[2:]], units=units)
    data = fit.to_arviz(offset, ragged)
    south = data.observed_data["y"][data.observed_data["unit"] == "south"]
    assert south.values.tolist() == exact.SERIES[:4].tolist()
    assert (south[ragged.timeline.time_name].values == DATES[2:]).all()
    assert arviz.loo(data).n_data_points == 10
    with pytest.raises(TypeError, match="both build and y"):
        chains_of(torch.zeros(1, 3)).to_arviz(offset)


def test_imputed_gaps_are_given_all_the_data():
    model, y, inputs = exact.skewed(gaps=True)
    pf, rows = BootstrapFilter(model, 300), exact.repeated(y, 200)
    filled = pf.smooth(rows, num_paths=10, impute=True, inputs=inputs).observations
    assert (filled == rows[:, None])[~rows[:, None].isnan().expand_as(filled)].all()
    for row, column in y.isnan().nonzero().tolist():
        # The log-likelihood is a parabola in a missing value, with that value's mean and variance.
        trials = exact.repeated(y, 3).clone()
        trials[row, :, column] = torch.tensor([-1.0, 0.0, 1.0])
        below, centre, above = model.kalman_filter(trials, inputs=inputs).log_likelihood
        variance = 1 / (2 * centre - above - below)
        errors = filled[row, :, :, column] - variance * (above - below) / 2
        exact.assert_mean(errors.mean(0), 0.0, 0.01)
        exact.assert_mean(errors.square().mean(0), variance, 0.01)


def test_gaps_are_imputed_after_a_fit():
    y = exact.SERIES.masked_fill(torch.arange(6) == 3, exact.NAN)
    fit = chains_of(torch.ones(1, 2))
    filled = learning.smooth(fit, offset, y, num_paths=1000, impute=True).observations
    exact.assert_mean(filled[3], exact.Level().linear().kalman_smoother(y - 1).mean[3] + 1, 0.02)


def test_a_batch_of_known_starts_is_simulated():
    sizes, shares = torch.tensor([10.0, 200.0, 3000.0]), torch.tensor([0.25, 0.75])
    model = StateSpaceModel.from_functions(
        lambda: {"size": sizes, "shares": shares},
        lambda x, step: {"size": 2 * x["size"], "shares": x["shares"]},
        lambda x, step: Poisson(x["size"] * x["shares"][..., 1]),
    )
    states, y = model.simulate(2, (500,))
    assert states["shares"].shape == (2, 500, 3, 2)
    exact.assert_mean(y[1], 1.5 * sizes)


@pytest.mark.slow
def test_the_error_of_the_evidence_is_the_spread_between_seeds():
    def build(p):
        return BootstrapFilter(offset(p).model, 6, compile=True)

    y, priors = exact.Level().simulate(10)[1], {"offset": Normal(0.0, 4.0)}
    runs = [learning.smc2(priors, build, y, num_samples=100, num_moves=1) for _ in range(24)]
    spread = torch.stack([run.log_evidence for run in runs]).std()
    assert 0.5 < torch.tensor([run.log_evidence_error for run in runs]).median() / spread < 2


def test_a_resumed_fit_has_the_error_of_an_unbroken_one():
    priors, y = {"offset": Normal(0.0, 4.0)}, exact.SERIES
    first = learning.smc2(priors, offset, y[:3], num_samples=30, seed=0)
    whole = learning.smc2(priors, offset, y, num_samples=30, seed=0)
    resumed = learning.smc2(priors, offset, y, resume=first)
    assert resumed.log_evidence_error == pytest.approx(whole.log_evidence_error)
