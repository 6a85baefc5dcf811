"""One-step-ahead quantiles against Kalman's, and their uniformity for counts."""

import torch
from scipy import stats
from torch.distributions import Normal, Poisson

from tests import exact
from torchsmc import BootstrapFilter
from torchsmc.diagnostics import predictive_quantiles


def test_against_kalman():
    model, y = exact.Level(), exact.SERIES.clone()
    y[2] = exact.NAN
    truth = model.kalman_filter(y)
    mean = torch.cat([torch.zeros(1), 0.8 * truth.mean[:-1]])
    variance = torch.cat([torch.ones(1), 0.64 * truth.variance[:-1] + 1]) + 1
    levels = predictive_quantiles(BootstrapFilter(model, 2000), exact.repeated(y, 100))
    seen = ~y.isnan()
    exact.assert_mean(levels[seen].T, Normal(mean, variance.sqrt()).cdf(y.nan_to_num())[seen])
    assert levels[2].isnan().all()


def test_counts_are_uniform_under_the_right_model_alone():
    def counts(level):
        return exact.model_with(likelihood=lambda x, step: Poisson((0.5 * x + level).exp()))

    y = counts(0.0).simulate(20, (100,))[1]
    right, wrong = (
        stats.kstest(predictive_quantiles(BootstrapFilter(counts(x), 300), y).ravel(), "uniform")
        for x in (0.0, 1.0)
    )
    assert wrong.pvalue < 1e-5 < right.pvalue
