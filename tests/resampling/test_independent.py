"""The exact figures and identities of independent resampling."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests import exact
from tests.exact import assert_mean, repeated
from torchsmc import BootstrapFilter, IndependentResampler, importance_resample
from torchsmc.models import ARCH
from torchsmc.resampling import independent_selector
from torchsmc.resampling.recycling import recycled_log_weights


@pytest.mark.slow
@pytest.mark.parametrize(
    ("resampler", "threshold", "expected"),
    [
        ("independent_weighted", 1, 0.0589175),
        ("independent_weighted", 0.7, 0.0589175),
        (IndependentResampler(True, 3), 1, 0.0589175),
        ("independent", 1, 0.0715363),
    ],
)
def test_the_likelihood_found_by_enumeration(resampler, threshold, expected, device):
    model = exact.Chain([0.6, 0.4], [[0.9, 0.1], [0.3, 0.7]], [[0.8, 0.2], [0.05, 0.95]]).to(device)
    pf = BootstrapFilter(model, 2, resampler=resampler, ess_threshold=threshold)
    y = repeated(torch.tensor([1, 0, 1], device=device), 200_000)
    assert_mean(pf.log_likelihood(y).exp(), expected)
    assert pf.resampler.unbiased == (expected == 0.0589175)


@pytest.mark.parametrize("rows", [1, 3])
def test_chunks_keep_the_estimate_unbiased(rows, monkeypatch):
    monkeypatch.setattr(independent_selector.IndependentSelector, "rows_per_chunk", lambda *_: rows)
    pf = BootstrapFilter(exact.Level(), 7, resampler="independent_weighted")
    exact.assert_matches_kalman(pf, exact.SERIES, copies=4000)


@pytest.mark.slow
def test_many_rows_of_few_candidates_keep_the_estimate_unbiased():
    pf = BootstrapFilter(exact.Level(), 150, resampler=IndependentResampler(True, 2))
    exact.assert_matches_kalman(pf, exact.SERIES[:3], copies=500)


@pytest.mark.parametrize("spread", [1.0, 300.0])
def test_the_recycled_weights_are_the_papers(spread):
    log_r = spread * torch.randn(5, 6)
    log_r[2, 1] = log_r[:, 4] = -math.inf
    kept = log_r.argmax(0) if spread > 1 else torch.tensor([0, 1, 2, 3, 0, 4])
    top = log_r.amax(0).clamp(min=-1e38)
    found = recycled_log_weights(log_r, top, (log_r - top).exp(), kept)
    for i in (0, 1, 2, 3, 5):
        swapped = log_r.double()
        swapped[kept[i]] = log_r[kept[i], i]
        expected = math.log(6) - (-swapped.logsumexp(0)).logsumexp(0)
        assert found[i].item() == pytest.approx(expected.item(), rel=1e-5, abs=1e-5)
    assert found[4] == -math.inf


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("num_candidates", [None, 10])
def test_the_outputs_are_all_distinct(weighted, num_candidates):
    resampler = IndependentResampler(weighted, num_candidates)
    pf = BootstrapFilter(exact.Level(sensor=0.1), 200, resampler=resampler)
    result = pf.run(exact.SERIES.double(), history=True)
    assert all(len(particles.unique()) == 200 for particles in result.particles)
    assert weighted or torch.allclose(result.ess, torch.tensor(200.0).double())


def test_an_empty_row_has_weight_zero():
    model = exact.model_with(likelihood=lambda x, _: torch.distributions.Uniform(x - 0.1, x + 0.1))
    for resampler in ("independent", "independent_weighted"):
        state = BootstrapFilter(model, 19, resampler=resampler).init(0.0)
        assert torch.equal(state.log_weights > -math.inf, state.particles.abs() < 0.1)


def assert_variances_add(total, first, share, second):
    """var(total) = var(first) + share var(second), for estimates with one mean."""
    centre = second.mean()
    assert_mean(total - second, 0.0)
    assert_mean(first - second, 0.0)
    assert_mean((total - centre) ** 2 - (first - centre) ** 2 - share * (second - centre) ** 2, 0.0)


def test_the_variance_of_sir_is_that_of_i_sir_plus_that_of_is():
    proposal = Normal(0.0, 10**0.5).expand([60_000])

    def estimate(resampler):
        def target(x):
            return proposal.log_prob(x) - (x - 2) ** 2 / 6

        return importance_resample(target, proposal, 4, 7, resampler=resampler).mean

    assert_variances_add(estimate("multinomial"), estimate("independent"), 3 / 4, estimate(None))


@pytest.fixture
def common():
    """One set of five particles, in each of many batch elements."""
    model, copies = ARCH(3.0, 0.75, 1.0), 60_000
    state = BootstrapFilter(model, 5).init(1.0)
    return model, lambda pf: pf.step(state, torch.full((copies,), 2.0))


def test_the_variance_of_sir_is_that_of_fa_plus_that_of_is(common):
    model, step = common
    weighted = step(torchsmc.GuidedFilter(model, 5, ess_threshold=0))
    adapted = step(torchsmc.FullyAdaptedFilter(model, 5, resampler="multinomial"))
    other = step(torchsmc.GuidedFilter(model, 5, ess_threshold=0)).sample(5).mean(0)
    assert_variances_add(other, adapted.mean, 4 / 5, weighted.mean)


def test_i_sir_with_the_optimal_proposal_has_the_distribution_of_fa_apf(common):
    model, step = common
    first = step(torchsmc.GuidedFilter(model, 5, resampler="independent"))
    second = step(torchsmc.FullyAdaptedFilter(model, 5, resampler="multinomial"))
    assert torch.allclose(first.log_likelihood, second.log_likelihood, atol=1e-5)
    for statistic in (lambda x: x.mean(0), lambda x: x.var(0), lambda x: x.amax(0) ** 3):
        assert_mean(statistic(first.particles) - statistic(second.particles.flip(1)), 0.0)


def test_the_fully_adapted_filter_takes_the_short_cut(monkeypatch):
    monkeypatch.setattr(independent_selector, "draw_rows", None)
    pf = torchsmc.FullyAdaptedFilter(ARCH(1, 0.1, 3), 10**6, resampler="independent")
    assert pf.run([0.5, 1.0]).ess[-1] == pytest.approx(10**6, rel=1e-3)


@pytest.mark.slow
def test_ten_thousand_particles_fit_in_a_gigabyte():
    program = """
import resource, torchsmc
model = torchsmc.models.RangeBearing()
y = model.simulate(1, seed=0)[1]
peak = lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
before = peak()
pf = torchsmc.BootstrapFilter(model, 10_000, resampler="independent_weighted")
pf.step(torchsmc.BootstrapFilter(model, 10_000).init(y[0]), y[0])
print(peak() - before)
"""
    printed = subprocess.check_output(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[2]
    )
    assert int(printed) < (2**30 if sys.platform == "darwin" else 2**20)
