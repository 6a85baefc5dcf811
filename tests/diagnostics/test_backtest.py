"""Backtests and one-step forecasts, against Kalman's exact predictive distributions."""

import math

import pandas as pd
import pyro
import pytest
import torch
from scipy import stats
from torch import distributions as dist
from torch.distributions import Normal, Poisson

from tests import exact
from torchsmc import ABCFilter, BootstrapFilter, RaoBlackwellizedFilter, TimeSeries, learning
from torchsmc.diagnostics import Backtest, backtest, one_step_ahead, past_forecasts
from torchsmc.distributions.cdf import marginal_cdf
from torchsmc.models import LinearGaussian

COPIES = 60


def normal_scores(mean, variance, y):
    """The log score, the CRPS and the PIT of a normal forecast."""
    unit, scale = Normal(0.0, 1.0, validate_args=False), variance.sqrt()
    z = (y - mean) / scale
    crps = z * (2 * unit.cdf(z) - 1) + 2 * unit.log_prob(z).exp() - math.pi**-0.5
    return unit.log_prob(z) - scale.log(), scale * crps, unit.cdf(z)


def predicted(model, y, origin, inputs=None):
    """Kalman's moments of every state, given the rows before `origin`."""
    hidden = torch.cat([y[:origin], y[origin:] * exact.NAN])
    return model.kalman_filter(hidden, inputs=inputs)


def assert_scores(found, at, truths, bias=0.003):
    for scores, truth in zip((found.log_score, found.crps, found.pit), truths, strict=True):
        assert torch.equal(scores[at].isnan(), truth.isnan().expand_as(scores[at]))
        exact.assert_mean(scores[at].nan_to_num(), truth.nan_to_num(), bias)


@pytest.mark.parametrize("compile", [False, True])
def test_horizons_and_gaps_across_blocks(compile, monkeypatch):
    monkeypatch.setattr(past_forecasts, "_BLOCK_NUMEL", 2 * 500 * COPIES)
    model, y = exact.Level(), exact.SERIES.clone()
    y[3] = exact.NAN
    pf = BootstrapFilter(model, 500, compile=compile)
    found = backtest(pf, exact.repeated(y, COPIES), start=1, horizons=(3, 1), num_samples=300)
    assert found.crps.shape == (5, 2, COPIES) and found.pit[3:, 0].isnan().all()
    for origin in range(1, 6):
        truth = predicted(model, y, origin)
        for column, row in enumerate(origin + horizon - 1 for horizon in (3, 1)):
            if row < 6:
                truths = normal_scores(truth.mean[row], truth.variance[row] + 1, y[row])
                assert_scores(found, (origin - 1, column), truths)


def test_vectors_with_inputs_and_partial_gaps():
    model, y, inputs = exact.skewed(gaps=True)
    pf = BootstrapFilter(model, 500)
    found = backtest(pf, exact.repeated(y, COPIES), start=0, horizons=2, inputs=inputs)
    for origin in range(4):
        row, hidden = origin + 1, y.clone()
        hidden[origin] = exact.NAN
        log_score = model.kalman_filter(hidden, inputs=inputs).log_likelihood_increments[row]
        truth, matrix = predicted(model, y, origin, inputs), model.observation_matrix
        covariance = matrix @ truth.covariance[row].float() @ matrix.T
        variance = (covariance + (1 + 0.1 * row) * model.observation_covariance).diagonal()
        _, crps, pit = normal_scores(matrix @ truth.mean[row].float(), variance, y[row])
        log_score = log_score.masked_fill(y[row].isnan().all(), exact.NAN)
        assert_scores(found, (origin, 0), (log_score, crps, pit))


def diffusion():
    return exact.model_with(transition=lambda x, step: Normal(x, step.dt.sqrt()))


def test_a_ragged_panel_with_sub_steps():
    times = [torch.tensor([1.0, 1.5, 4.0, 4.0, 5.0]), torch.tensor([0.5, 3.0, 3.2])]
    series = [exact.SERIES[:5], exact.SERIES[3:]]
    data = TimeSeries(series * 30, times * 30, start=0.0, max_dt=1.0)
    found = backtest(BootstrapFilter(diffusion(), 500), data, start=0, horizons=(1, 2))
    for unit, (when, y) in enumerate(zip(times, series, strict=True)):
        joint = 1 + when[:, None].minimum(when) + torch.eye(len(y))
        for origin, column in [(0, 0), (0, 1), (1, 1), (2, 0), (len(y) - 2, 1)]:
            row = origin + column
            gain = torch.linalg.solve(joint[:origin, :origin], joint[:origin, row])
            variance = joint[row, row] - gain @ joint[:origin, row]
            truths = normal_scores(gain @ y[:origin], variance, y[row])
            assert_scores(found, (origin, column, slice(unit, None, 2)), truths)
    assert found.crps[3:, :, 1].isnan().all() and found.log_score[2, 1, 1].isnan()
    assert len(found.to_frame()) == 2 * 30 * 8


def test_later_horizons_see_the_simulated_previous_y():
    model = exact.model_with(likelihood=lambda x, step: Normal(step.previous_y + 0 * x, 1.0))
    y = 3 * exact.SERIES
    found = backtest(BootstrapFilter(model, 2), exact.repeated(y, COPIES), start=2, horizons=(1, 2))
    for origin, column in [(2, 0), (2, 1), (4, 1)]:
        truths = normal_scores(y[origin - 1], torch.tensor(1.0 + column), y[origin + column])
        assert_scores(found, (origin - 2, column), truths, bias=0.02)


def test_later_rows_change_no_earlier_forecast():
    pf, changed = BootstrapFilter(exact.Level(), 50), exact.SERIES.clone()
    changed[4:] += 3
    first, second = (backtest(pf, y, horizons=(1, 2), seed=1) for y in (exact.SERIES, changed))
    for name in ("log_score", "crps", "pit"):
        is_same = getattr(first, name)[:4] == getattr(second, name)[:4]
        assert is_same.tolist() == [[True, True], [True, True], [True, False], [False, False]]


@pytest.mark.parametrize("sign", [1, -1])
def test_the_pit_measures_an_outlier(sign):
    model = exact.model_with(transition=lambda x, step: Normal(0 * x, 0.3))
    pit = backtest(BootstrapFilter(model, 100), [0.0, sign * 5.5 * 1.09**0.5]).pit
    assert abs(stats.norm.ppf(pit.item()) - sign * 5.5) < 0.1


@pytest.mark.parametrize(
    ("ours", "reference"),
    [
        (dist.StudentT(4.0, 1.0, 0.2), stats.t(4, 1, 0.2)),
        (dist.LogNormal(0.5, 1.0), stats.lognorm(1, scale=math.exp(0.5))),
        (pyro.distributions.Poisson(7.0), stats.poisson(7)),
        (dist.Binomial(3000, torch.tensor(0.25)), stats.binom(3000, 0.25)),
        (dist.NegativeBinomial(2.5, 0.75), stats.nbinom(2.5, 0.25)),
        (pyro.distributions.GammaPoisson(30.0, 0.25), stats.nbinom(30, 0.2)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_distribution_functions_in_both_tails(ours, reference):
    values = torch.tensor(reference.ppf([1e-8, 0.02, 0.4, 0.6, 0.99, 1 - 1e-8]))
    found = marginal_cdf(ours, values, torch.tensor(0.3, dtype=torch.float64))
    mass = reference.pmf(values) if hasattr(reference, "pmf") else 0
    truth = reference.cdf(values) - 0.7 * mass
    assert abs(stats.norm.ppf(found) - stats.norm.ppf(truth)).max() < 1e-3


def test_named_counts_and_a_family_with_no_distribution_function():
    def likelihood(x, step):
        return {"cases": Poisson(3 + 0 * x), "waits": dist.Geometric(0.3 + 0 * x)}

    y = {"cases": torch.full((400,), 2.0), "waits": torch.full((400,), 1.0)}
    found = backtest(BootstrapFilter(exact.model_with(likelihood=likelihood), 5), y)
    for name, truth in {"cases": stats.poisson(3), "waits": stats.geom(0.3, loc=-1)}.items():
        value, counts = y[name][0].item(), torch.arange(99)
        exact.assert_mean(
            found.crps[name], ((truth.cdf(counts) - (counts >= value).numpy()) ** 2).sum()
        )
        exact.assert_mean(found.pit[name], truth.cdf(value) - truth.pmf(value) / 2)
        assert abs(found.pit[name].std() / truth.pmf(value) - 12**-0.5) < 0.05


def test_a_simulated_likelihood_has_no_log_score():
    model = exact.model_with(likelihood=lambda x, step: x + torch.randn_like(x))
    found = backtest(ABCFilter(model, 50, bandwidth=0.5), exact.SERIES)
    assert found.log_score.isnan().all() and found.crps.isfinite().all()


def test_a_filter_that_carries_a_state_of_its_own():
    model = exact.Switching()
    y = exact.repeated(model.simulate(3)[1], COPIES)
    first, second = (
        backtest(kind(model, 300), y, start=0, horizons=2, num_samples=200).crps[:2, 0]
        for kind in (RaoBlackwellizedFilter, BootstrapFilter)
    )
    exact.assert_mean((first - second).transpose(0, 1), 0.0)


def test_one_step_ahead():
    model = exact.Level()
    y = pd.Series(exact.SERIES.numpy(), pd.date_range("2020-01-06", periods=6, freq="W"))
    found = one_step_ahead(BootstrapFilter(model, 20_000), y, num_samples=4000)
    for row in range(6):
        truth = predicted(model, exact.SERIES, row)
        errors = torch.stack([found.states[row], found.observations[row]], 1) - truth.mean[row]
        exact.assert_mean(errors, 0.0, 0.02)
        exact.assert_mean(errors**2, truth.variance[row] + torch.tensor([0, 1]), 0.02)
    assert found.to_frame().index.equals(y.index)


def test_a_start_may_be_a_date():
    dates = pd.date_range("2020-01-01", periods=6)
    y, pf = pd.Series(exact.SERIES.numpy(), dates), BootstrapFilter(exact.Level(), 10)
    for data in (y, TimeSeries(y)):
        frame = backtest(pf, data, start="2020-01-04", horizons=(1, 2)).to_frame()
        assert frame.index.tolist() == [*dates[3:]] * 2
        assert list(frame) == ["horizon", "log_score", "crps", "pit"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": 6}, "from 0 to 5"),
        ({"start": -1}, "from 0 to 5"),
        ({"start": "2020"}, "number of a row"),
        ({"start": 4, "horizons": (1, 3)}, "horizon of 3 is past the end"),
        ({"horizons": (0,)}, "at least 1"),
        ({"horizons": (2, 2)}, "different"),
    ],
)
def test_what_does_not_fit_the_data_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        backtest(BootstrapFilter(exact.Level(), 5), exact.SERIES, **options)


def with_scores(values, horizon):
    parts = dict.fromkeys(("log_score", "crps", "pit"), values[:, None])
    return Backtest(**parts, start=0, horizons=(horizon,), index=range(len(values)))


@pytest.mark.parametrize("horizon", [1, 8])
def test_the_error_of_a_comparison_allows_for_overlap(horizon):
    differences = torch.randn(300, 2000).unfold(0, horizon, 1).sum(-1) + 0.5
    first, second = with_scores(differences, horizon), with_scores(0 * differences, horizon)
    mean, error = first.compare(second)
    exact.assert_mean(mean[0], 0.5)
    assert abs(error.square().mean().sqrt() / mean.std() - 1) < 0.12
    with pytest.raises(ValueError, match="same rows"):
        first.compare(with_scores(differences[1:], horizon))


def test_a_pooled_comparison_counts_short_units_as_independent():
    differences = torch.randn(400).expand(3, 400)
    error = with_scores(differences, 1).compare(with_scores(0 * differences, 1), pool=True)[1]
    assert error.shape == (1,) and abs(error * 20 / differences[0].std() - 1) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("units", [(), (1,)])
def test_learnt_parameters_come_from_the_past_alone(units):
    def build(p):
        model = exact.model_with(transition=lambda x, step: Normal(0.8 * x + p["drift"], 0.5))
        return BootstrapFilter(model, 30)

    matrix, noise = torch.tensor([[0.8, 1.0], [0.0, 1.0]]), torch.tensor([0.25, 1e-9]).diag()
    whole, y = LinearGaussian(matrix, noise, torch.tensor([[1.0, 0.0]]), 1.0), exact.SERIES
    options = {"start": 2, "horizons": (1, 3), "num_samples": 1000}
    runs = [
        learning.backtest({"drift": Normal(0.0, 1.0)}, build, y.view(6, *units), **options)
        for _ in range(12)
    ]
    for origin, column, row in [(2, 0, 2), (2, 1, 4), (3, 1, 5), (5, 0, 5)]:
        truth = predicted(whole, y[:, None], origin)
        truths = normal_scores(truth.mean[row, 0], truth.variance[row, 0] + 1, y[row])
        for name, value in zip(("log_score", "crps", "pit"), truths, strict=True):
            found = torch.stack([getattr(run, name)[origin - 2, column] for run in runs])
            exact.assert_mean(found, value, 0.01)
