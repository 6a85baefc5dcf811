"""Smoothers against Rauch-Tung-Striebel and forward-backward.

Weighted by the likelihood estimate of its run, a smoothed estimate is exactly unbiased.
"""

from types import SimpleNamespace

import pytest
import torch
from torch.distributions import Normal, Uniform
from torch.nn.functional import one_hot

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, assert_mean, repeated
from torchsmc import BootstrapFilter
from torchsmc.smoothing import AdditiveSmoother, FixedLagSmoother, history, smooth_marginals
from torchsmc.smoothing.paths import metropolis_ancestors

METHODS = ["genealogy", "backward", "mcmc"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "resampler", ["multinomial", "systematic", "independent_weighted", "independent"]
)
@pytest.mark.parametrize("method", METHODS)
def test_paths_match_rts(method, resampler):
    model, y, inputs = exact.skewed(gaps=True)
    truth, pf = (
        model.kalman_smoother(y, inputs=inputs),
        BootstrapFilter(model, 50, resampler=resampler),
    )
    result = pf.smooth(repeated(y, 400), num_paths=8, method=method, inputs=inputs)
    assert result.paths.shape == (5, 8, 400, 2)
    weights = (result.log_likelihood - truth.log_likelihood).exp()[:, None, None]
    errors, bias = (
        result.mean.transpose(0, 1) - truth.mean,
        0 if resampler == "multinomial" else 1 / 50,
    )
    assert_mean(weights * errors, 0.0, bias)
    assert_mean(weights * (result.variance.transpose(0, 1) + errors**2 - truth.variance), 0.0, bias)


@pytest.mark.parametrize("kind", [torchsmc.AuxiliaryFilter, torchsmc.FullyAdaptedFilter])
@pytest.mark.parametrize("method", METHODS)
def test_paths_match_forward_backward(method, kind):
    model, y = exact.chain()
    result = kind(model, 30, resampler="multinomial").smooth(
        repeated(y, 1000), num_paths=5, method=method
    )
    weights = (result.log_likelihood - model.forward_algorithm(y)[0].sum()).exp()[:, None]
    assert_mean(weights * (result.mean.T - model.forward_backward(y) @ torch.arange(3.0)), 0.0)
    assert (model.moves[result.paths[:-1], result.paths[1:]] > 0).all()


def test_backward_methods_keep_the_early_steps_diverse(monkeypatch):
    monkeypatch.setattr(history, "_CHUNK_ELEMENTS", 700)
    pf, y = BootstrapFilter(exact.Level(), 100), exact.Level().simulate(150)[1]
    distinct = [len(pf.smooth(y, method=method).paths[0].unique()) for method in METHODS]
    assert distinct[0] < 10 < min(distinct[1:])


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_marginal_weights_match_rts(resampler):
    model, y, inputs = exact.skewed(gaps=True)
    truth = model.kalman_smoother(y, inputs=inputs)
    result = smooth_marginals(
        BootstrapFilter(model, 100, resampler=resampler), repeated(y, 150), inputs=inputs
    )
    assert torch.allclose(result.log_weights.logsumexp(1), torch.zeros(()), atol=1e-5)
    assert_mean(result.mean.transpose(0, 1), truth.mean, bias=2 / 100)
    assert_mean(result.variance.transpose(0, 1), truth.variance, bias=2 / 100)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_paris_matches_rts(resampler):
    model, y, inputs = exact.skewed(gaps=True)

    def term(x_prev, x, y, step):
        return {
            "now": x * y[..., :2].nan_to_num(1.0),
            "before": 0 * x if x_prev is None else x_prev**2,
        }

    smoother = AdditiveSmoother(BootstrapFilter(model, 150, resampler=resampler), term)
    sums = smoother.run(repeated(y, 150), inputs=inputs)
    for stop in (3, 5):
        truth = model.kalman_smoother(y[:stop], inputs=inputs[:stop])
        assert_mean(sums["now"][stop - 1], (truth.mean * y[:stop, :2].nan_to_num(1.0)).sum(0), 0.05)
        assert_mean(sums["before"][stop - 1], (truth.mean**2 + truth.variance)[:-1].sum(0), 0.05)


@pytest.mark.slow
def test_paris_is_far_less_noisy_than_ancestral_lineages():
    pf, y = BootstrapFilter(exact.Level(), 30), repeated(exact.Level().simulate(300)[1], 100)
    paris = AdditiveSmoother(pf, lambda x_prev, x, y, step: x).run(y)[-1]
    assert paris.var() < pf.smooth(y, method="genealogy").mean.sum(0).var() / 3


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("lag", [0, 2, 9])
def test_fixed_lag_matches_rts(lag, resampler):
    model, y, inputs = exact.skewed(gaps=True)
    smoother = FixedLagSmoother(BootstrapFilter(model, 100, resampler=resampler), lag)
    stops = [t + lag + 1 for t in range(5)]
    truth = [model.kalman_smoother(y[:s], inputs=inputs[:s]).mean[t] for t, s in enumerate(stops)]
    estimates = smoother.run(repeated(y, 200), inputs=inputs)
    assert_mean(estimates.transpose(0, 1), torch.stack(truth), bias=2 / 100)


def test_online_smoothers_step_as_they_run():
    pf, push = BootstrapFilter(exact.Pair(), 20), torch.arange(6.0)
    for smoother, row in [
        (AdditiveSmoother(pf, lambda a, x, y, s: x), -1),
        (FixedLagSmoother(pf, 2), -3),
    ]:
        state = smoother.init(SERIES[0], inputs={"push": push[0]}, seed=1)
        for t in range(1, 6):
            state = smoother.step(state, SERIES[t], inputs={"push": push[t]})
        whole = smoother.run(SERIES, inputs={"push": push}, seed=1)
        assert all(torch.allclose(state.estimate[key], whole[key][row]) for key in whole)


@pytest.mark.parametrize("method", METHODS)
def test_dict_states_with_inputs(method):
    inputs = {"push": [9.0, 0, 5, 0, 0, 0]}
    result = BootstrapFilter(exact.Pair(), 3000).smooth(
        SERIES, method=method, inputs=inputs, num_paths=400
    )
    assert result.mean["pushed"].tolist() == pytest.approx([0, 0, 5, 5, 5, 5], abs=0.1)
    assert torch.allclose(
        result.mean["level"], exact.Level().linear().kalman_smoother(SERIES).mean, atol=0.2
    )
    assert list(result.to_frame())[:2] == ["mean.level", "mean.pushed"]


@pytest.mark.parametrize("method", METHODS)
def test_an_impossible_series_and_a_single_step(method):
    pf = BootstrapFilter(exact.model_with(likelihood=lambda x, _: Uniform(x - 3, x + 3)), 50)
    with pytest.warns(torchsmc.DegeneracyWarning):
        result = pf.smooth([[0, 0], [0.5, 99], [NAN, 0]], method=method)
    assert result.mean.isnan().tolist() == [[False, True]] * 3
    assert pf.smooth([0.5], method=method).paths.shape == (1, 100)


def test_a_simulator_is_refused_where_a_density_is_needed():
    pf = BootstrapFilter(exact.Split(), 20)
    assert pf.smooth(SERIES, method="genealogy").paths["age"][:, 0].tolist() == list(range(6))
    for call in (pf.smooth, lambda y: smooth_marginals(pf, y), AdditiveSmoother(pf, print).run):
        with pytest.raises(torchsmc.ModelError, match="density of transition"):
            call(SERIES)
    with pytest.raises(ValueError, match="'backward', 'mcmc', 'genealogy'"):
        pf.smooth(SERIES, method="ffbs")


def test_metropolis_steps_preserve_the_distribution_of_the_ancestor():
    x, weights = torch.tensor([0.0, 0.1, 0.25]), torch.tensor([0.2, 0.3, 0.5])
    distribution = weights * (-((x / 0.1) ** 2) / 2).exp()
    distribution /= distribution.sum()
    start = torch.multinomial(distribution, 20_000, replacement=True)

    def transition(x):
        return SimpleNamespace(log_prior=Normal(x, 0.1).log_prob)

    chain = metropolis_ancestors(transition, x, weights.log(), torch.zeros(20_000), start, 3)
    assert (chain[-1] != start).any()
    assert_mean(one_hot(chain[-1], 3), distribution)
