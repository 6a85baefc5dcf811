"""The CPU back end's samplers against SciPy's distributions, from tiny parameters to huge ones."""

import math

import numpy as np
import pytest
import torch
import torch.distributions as dist
from scipy import stats

from tests.compiler.run_on_cpu import natively

SIZE = 400_000
LEVELS = np.concatenate([[1e-4, 1e-3], np.linspace(0.01, 0.99, 50), [1 - 1e-3, 1 - 1e-4]])


def drawn(make, *parameters, dtype=torch.float64, size=SIZE):
    args = [torch.as_tensor(x, dtype=dtype).expand(size) for x in parameters]
    examples = [torch.full((2,), 0.5, dtype=dtype) for _ in args]
    return natively(lambda *x: make(*x).sample(), *args, examples=examples).double().numpy()


def assert_follows(draws, distribution):
    """Pearson's test on bins that reach far into both tails."""
    edges = np.unique(distribution.ppf(LEVELS))
    edges = edges[(np.abs(edges) > 1e-300) | (edges == 0) & hasattr(distribution.dist, "pmf")]
    expected = np.diff([0, *distribution.cdf(edges), 1]) * len(draws)
    counts = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert not np.isnan(draws).any() and not counts[expected < 1e-9].any()
    small = expected < 20
    assert stats.poisson(expected[small].sum() + 1e-9).sf(counts[small].sum() - 1) > 1e-6
    statistic = ((counts - expected)[~small] ** 2 / expected[~small]).sum()
    assert stats.chi2(max((~small).sum() - 1, 1)).sf(statistic) > 1e-6


@pytest.mark.parametrize("rate", [1e-12, 1e-4, 0.3, 5, 23.99, 24, 40, 1e3, 1e6, 1e9])
def test_poisson(rate):
    assert_follows(drawn(dist.Poisson, rate), stats.poisson(rate))


@pytest.mark.parametrize(
    ("count", "chance"),
    [
        *((1, 0.3), (2, 0.5), (7, 0.9), (47, 0.5), (48, 0.5), (49, 0.51), (60, 0.41), (300, 0.1)),
        *((1000, 0.999), (38_000, 1e-4), (1e6, 0.3), (1e9, 1e-9), (1e12, 3e-11), (1e12, 0.6)),
        (50, 1e-15),
    ],
)
def test_binomial(count, chance):
    assert_follows(drawn(dist.Binomial, count, chance), stats.binom(int(count), chance))


@pytest.mark.parametrize("shape", [1e-3, 0.05, 0.5, 0.999, 1, 2.5, 30, 1e4, 1e10])
def test_gamma(shape):
    assert_follows(drawn(dist.Gamma, shape, 1.0), stats.gamma(shape))


@pytest.mark.slow
@pytest.mark.parametrize("concentration", [1e-12, 1e-3, 0.5, 2, 30, 1e4, 1e10])
def test_von_mises(concentration):
    distribution = stats.vonmises(concentration) if concentration < 1e6 else stats.norm(0, 1e-5)
    assert_follows(drawn(dist.VonMises, 0.0, concentration), distribution)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("make", "parameters", "distribution"),
    [
        (dist.Normal, (1.0, 2.0), stats.norm(1, 2)),
        (dist.Uniform, (-1.0, 2.0), stats.uniform(-1, 3)),
        (dist.Exponential, (2.0,), stats.expon(0, 0.5)),
        (dist.Cauchy, (1.0, 2.0), stats.cauchy(1, 2)),
        (dist.Beta, (0.3, 2.0), stats.beta(0.3, 2)),
        (dist.Beta, (500.0, 70.0), stats.beta(500, 70)),
        (dist.StudentT, (2.5,), stats.t(2.5)),
        (dist.NegativeBinomial, (0.4, 0.99), stats.nbinom(0.4, 0.01)),
        (dist.Bernoulli, (1e-3,), stats.bernoulli(1e-3)),
        (dist.Binomial, (5000.0, 0.02), stats.binom(5000, 0.02)),
        (dist.Poisson, (1e4,), stats.poisson(1e4)),
        (
            lambda p: dist.Categorical(torch.stack([1 - p, p, 0 * p], -1)),
            (0.3,),
            stats.binom(1, 0.3),
        ),
    ],
)
def test_other_families(make, parameters, distribution, dtype):
    assert_follows(drawn(make, *parameters, dtype=dtype), distribution)


def test_neighbours_with_other_parameters_keep_their_own_distributions():
    rates = torch.tensor([0.5, 900.0, 30.0, 0.0, 12.0]).repeat(SIZE // 5)
    draws = drawn(dist.Poisson, rates).reshape(-1, 5)
    for column in (0, 1, 2, 4):
        assert_follows(draws[:, column], stats.poisson(float(rates[column])))
    assert not draws[:, 3].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_draws_are_independent_across_lanes_and_sites(dtype):
    x = torch.zeros(SIZE, 2, dtype=dtype)
    draws = natively(lambda x: torch.cat([torch.randn_like(x), torch.poisson(x + 50) - 50], -1), x)
    draws = draws / draws.std(0)
    for values in (draws, draws.square() - 1):
        lagged = torch.cat([values.roll(lag, 0) for lag in (0, 1, 16, 32, 256)], 1)
        assert (lagged.T.corrcoef() - torch.eye(20)).abs().max() < 5.5 / SIZE**0.5


def test_edges():
    def only(make, *parameters):
        return set(map(str, drawn(make, *parameters, size=40)))

    assert only(dist.Binomial, 0, 0.5) == only(dist.Binomial, 9, 0) == {"0.0"}
    assert only(dist.Binomial, 9, 1) == only(dist.Binomial, 9, 1.5) == {"9.0"}
    assert only(dist.Binomial, -3, 0.5) == only(dist.Poisson, 0) == {"0.0"}
    assert only(dist.Binomial, 9, math.nan) == only(dist.Binomial, math.nan, 0.5) == {"nan"}
    assert only(dist.Poisson, math.inf) == {"nan"}
    assert only(dist.Gamma, -1, 1) == only(dist.Gamma, math.nan, 1) == {str(2.0**-1022)}
    assert only(dist.VonMises, 0, math.nan) == only(dist.VonMises, 0, -1) == {"nan"}
    assert only(dist.VonMises, 1, math.inf) == {"1.0"}
    assert_follows(drawn(dist.VonMises, 0.0, 0.0), stats.uniform(-math.pi, 2 * math.pi))
    for make, spread in ((dist.Poisson, 1), (lambda mean: dist.Binomial(2 * mean, 0.5), 0.5)):
        assert_follows((drawn(make, 1e15) - 1e15) / (1e15 * spread) ** 0.5, stats.norm())
