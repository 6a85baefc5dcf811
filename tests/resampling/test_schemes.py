"""The classical schemes."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import one_hot

import torchsmc
from tests import exact
from tests.exact import assert_mean
from torchsmc import resampling
from torchsmc.resampling import schemes

SCHEMES = [getattr(resampling, name) for name in exact.CLASSICAL]


def offspring(scheme, weights, size, copies, device="cpu"):
    log_weights = torch.tensor(weights, device=device).log()[:, None].expand(-1, copies)
    return one_hot(scheme(log_weights, size), len(weights)).sum(0)


@pytest.mark.parametrize("size", [1, 3, 7])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_mean_offspring(scheme, size, device):
    counts = offspring(scheme, [0.5, 0.3, 0.2], size, 20_000, device)
    assert_mean(counts, [0.5 * size, 0.3 * size, 0.2 * size])


@pytest.mark.parametrize(
    ("scheme", "variance"),
    [
        (resampling.multinomial, 3 * 0.3 * 0.7),
        (resampling.systematic, 0.9 * 0.1),
        (resampling.branching, 0.9 * 0.1),
        (resampling.stratified, 0.5 * 0.5 + 0.4 * 0.6),
        (resampling.residual, 2 * 0.45 * 0.55),
    ],
)
def test_each_scheme_has_its_own_variance(scheme, variance):
    assert_mean((offspring(scheme, [0.5, 0.3, 0.2], 3, 20_000)[:, 1] - 0.9) ** 2, variance)


@pytest.mark.parametrize("size", [5, 13, 100])
def test_branching_rounds_each_mean_and_never_two_together(size):
    weights = (2 * torch.rand(13)).softmax(0)
    counts = offspring(resampling.branching, weights.tolist(), size, 40_000)
    gaps = counts - size * weights
    assert (counts.sum(1) == size).all() and gaps.abs().max() < 1
    assert_mean(gaps, 0.0)
    products = (gaps[:, :, None] * gaps[:, None]) * (1 - torch.eye(13))
    assert (products.mean(0) < 4.8 * products.std(0) / 200 + 1e-9).all()


def test_multinomial_leaves_the_expected_number_distinct():
    indices = resampling.multinomial(torch.zeros(500, 400))
    assert_mean(1 + (indices.diff(dim=0) > 0).sum(0), 500 * (1 - (1 - 1 / 500) ** 500))


@pytest.mark.parametrize("scheme", SCHEMES[1:])
def test_equal_weights_keep_every_particle(scheme):
    for size in (3, 49, 1000):
        assert torch.equal(scheme(torch.zeros(size)), torch.arange(size))


@pytest.mark.parametrize("offset", [0.0, 1 - 2**-24])
@pytest.mark.parametrize("weights", [[1.0, 0.0], [0.0, 1.0], [0.0, 0.3, 0.0, 0.7, 0.0]])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_an_extreme_uniform_never_picks_a_zero_weight(scheme, weights, offset, monkeypatch):
    monkeypatch.setattr(
        torch, "rand", lambda shape, **options: torch.full(shape, offset, **options)
    )
    weights = torch.tensor(weights)
    assert (weights[scheme(weights.log())] > 0).all()


def test_a_running_sum_that_dips_still_gives_valid_indices():
    indices = schemes.indices_from(torch.tensor([2, 1, 5, 4]), 4)
    assert len(indices) == 4 and indices.min() >= 0 and indices.max() < 4


def test_counting_agrees_with_searching():
    points, limits = (torch.rand(5000, dtype=torch.float64).sort()[0] * 5000 for _ in range(2))
    assert torch.equal(schemes.count_below(points, limits), torch.searchsorted(points, limits))


@pytest.mark.slow
@pytest.mark.parametrize("scheme", SCHEMES)
def test_more_weights_than_float32_can_count(scheme):
    log_weights = torch.zeros(2**24 + 2)
    log_weights[: 2**23 + 1] = math.log(2)
    share = (scheme(log_weights, 10**6) > 2**23).double().mean()
    assert abs(share - 1 / 3) < 5 * math.sqrt(2 / 9 / 10**6)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "steps"), [(1000, 3000), (10**6, 20)])
def test_long_float32_runs_stay_in_range(size, steps):
    y = exact.Level().simulate(steps)[1]
    total = torchsmc.BootstrapFilter(exact.Level(), size, ess_threshold=1).log_likelihood(y)
    assert abs(total - exact.Level().kalman_filter(y).log_likelihood) < 30 * (steps / size) ** 0.5


HOSTILE = st.sampled_from([-math.inf, -3e38, -1e4, -104.0, -17.0, 0.0, 1e-8, 88.0, 1e30])


@settings(derandomize=True, deadline=None, max_examples=300)
@given(
    st.sampled_from(SCHEMES),
    st.lists(HOSTILE | st.floats(-30, 30), min_size=1, max_size=40).filter(
        lambda values: max(values) > -math.inf
    ),
    st.integers(1, 60),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_hostile_weights(scheme, values, size, dtype):
    log_weights = torch.tensor(values, dtype=dtype)
    indices, expected = scheme(log_weights, size), size * log_weights.double().softmax(0)
    assert indices.shape == (size,) and (indices.diff() >= 0).all()
    assert (expected[indices] > 0).all()
    counts = indices.bincount(minlength=len(values))
    if scheme is resampling.systematic:
        assert ((counts - expected).abs() < 1 + 1e-4).all()
    if scheme is resampling.residual:
        assert (counts >= (expected - 1e-4).floor()).all()


@pytest.mark.parametrize("values", [[], [math.nan, 0.0], [math.inf], [-math.inf, -math.inf]])
def test_weights_that_are_no_distribution_are_refused(values):
    with pytest.raises(ValueError, match="log_weights must"):
        resampling.systematic(torch.tensor(values))
