"""Log densities of counts of any size against SciPy, eagerly and on the CPU back end."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

from tests.compiler.run_on_cpu import natively
from torchsmc.distributions.densities import log_density
from torchsmc.tensors.context import set_validation

QUARTER = torch.tensor(0.25)
SHARES = np.array([0.25, 0.25, 0.5])


def cells(k, n):
    return np.stack([k, 0 * k + n, 3 * n - k], -1)


def gated(k, log_pmf):
    return np.logaddexp(math.log(0.75) + log_pmf, np.where(k == 0, math.log(0.25), -np.inf))


# For each family: a distribution with a mean of about n, and SciPy's log density at (k, n).
FAMILIES = {
    "poisson": (dist.Poisson, stats.poisson.logpmf),
    "binomial": (
        lambda n: dist.Binomial(4 * n, 0.25),
        lambda k, n: stats.binom.logpmf(k, 4 * n, 0.25),
    ),
    "binomial of logits": (
        lambda n: dist.Binomial(2 * n, logits=0 * n),
        lambda k, n: stats.binom.logpmf(k, 2 * n, 0.5),
    ),
    "extended binomial": (
        lambda n: dist.ExtendedBinomial(4 * n, 0.25),
        lambda k, n: stats.binom.logpmf(k, 4 * n, 0.25),
    ),
    "negative binomial": (
        lambda n: dist.NegativeBinomial(3 * n, 0.25),
        lambda k, n: stats.nbinom.logpmf(k, 3 * n, 0.75),
    ),
    "geometric": (
        lambda n: dist.Geometric(1 / (n + 1)),
        lambda k, n: stats.geom.logpmf(k + 1, 1 / (n + 1)),
    ),
    "gamma-poisson": (
        lambda n: dist.GammaPoisson(3 * n, 3.0),
        lambda k, n: stats.nbinom.logpmf(k, 3 * n, 0.75),
    ),
    "wide gamma-poisson": (
        lambda n: dist.GammaPoisson(0.5, 0.5 / n),
        lambda k, n: stats.nbinom.logpmf(k, 0.5, 0.5 / (0.5 + n)),
    ),
    "beta-binomial": (
        lambda n: dist.BetaBinomial(n, 3 * n, 4 * n),
        lambda k, n: stats.betabinom.logpmf(k, 4 * n, n, 3 * n),
    ),
    "wide beta-binomial": (
        lambda n: dist.ExtendedBetaBinomial(0.5, 2.0, 4 * n),
        lambda k, n: stats.betabinom.logpmf(k, 4 * n, 0.5, 2.0),
    ),
    "zero-inflated poisson": (
        lambda n: dist.ZeroInflatedPoisson(n, gate=QUARTER),
        lambda k, n: gated(k, stats.poisson.logpmf(k, n)),
    ),
    "zero-inflated negative binomial": (
        lambda n: dist.ZeroInflatedNegativeBinomial(3 * n, probs=0.25, gate_logits=QUARTER.logit()),
        lambda k, n: gated(k, stats.nbinom.logpmf(k, 3 * n, 0.75)),
    ),
    "masked mixture": (
        lambda n: dist.MaskedMixture(n > 0, dist.Poisson(2 * n), dist.Poisson(n).mask(True)),
        stats.poisson.logpmf,
    ),
}


def counts_near(n):
    """Three whole numbers that float32 holds, within two standard deviations of n."""
    return np.float32(np.round(n + np.array([-1.0, 0.0, 1.5]) * n**0.5)).astype(float)


def assert_density(make, value, n, truth):
    """Rounding a mean of n moves the density by about sqrt(n) eps, and no more may be lost."""
    for dtype in (torch.float32, torch.float64):
        given = torch.full((len(value),), n, dtype=dtype), torch.tensor(value, dtype=dtype)
        slack = (4 * n**0.5 + 100) * torch.finfo(dtype).eps + 1e-13 * n  # The last is SciPy's.
        slack += 1e-7 * (dtype == torch.float64)  # Some parameters are given in float32.

        def density(n, value):
            return log_density(make(n), value)

        with set_validation(False):
            found = density(*given)
        assert found.dtype == dtype and found.numpy() == pytest.approx(truth, abs=slack)
        if dtype == torch.float32 and n in (1, 2**30):
            assert natively(density, *given).numpy() == pytest.approx(truth, abs=slack)


SIZES = [1.0, 8.0, 160.0, 2.0**22, 2.0**30]


@pytest.mark.parametrize("name", FAMILIES)
def test_counts_of_any_size(name):
    make, exact = FAMILIES[name]
    for n in SIZES:
        assert_density(make, counts_near(n), n, exact(counts_near(n), n))


@pytest.mark.parametrize("n", SIZES)
def test_counts_in_cells(n):
    k = counts_near(n)
    value = cells(np.round(k / 256) * 256 if n > 2**24 else k, n)
    shares = torch.tensor(SHARES).float()
    truth = stats.multinomial.logpmf(value, 4 * n, SHARES)
    assert_density(lambda x: dist.Multinomial(int(4 * n), x[:, None] * shares), value, n, truth)
    truth = [stats.dirichlet_multinomial.logpmf(x, n * SHARES, int(4 * n)) for x in value]
    assert_density(lambda x: dist.DirichletMultinomial(x[:, None] * shares, 4 * x), value, n, truth)


@pytest.mark.parametrize("n", SIZES)
def test_huge_shapes(n):
    x = np.float32(0.25 + np.array([-0.1, 0.0, 0.2]) / n**0.5).astype(float)
    assert_density(lambda a: dist.Gamma(a, 4 * a), x, n, stats.gamma.logpdf(x, n, scale=0.25 / n))
    truth = stats.beta.logpdf(x, n, 3 * n)
    assert_density(lambda a: dist.Beta(a, 3 * a), x, n, truth)
    pairs = np.stack([x, 1 - x], -1)
    assert_density(lambda a: dist.Dirichlet(torch.stack([a, 3 * a], -1)), pairs, n, truth)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("n", [1.0, 10.0, 2.0**22])
def test_gradients(name, n):
    """Against differences of the density in float64."""
    make, value = FAMILIES[name][0], torch.tensor(counts_near(n)[:2])
    single = torch.full((2,), n, requires_grad=True)
    double = single.detach().double()
    with set_validation(False):
        log_density(make(single), value.float()).sum().backward()
        above, below = (log_density(make(double + change), value) for change in (1e-4, -1e-4))
    assert torch.allclose(single.grad.double(), (above - below) / 2e-4, rtol=1e-4, atol=2e-6)


def test_rare_events_among_very_many():
    k = torch.tensor([0.0, 1.0, 7.0])
    truth = stats.poisson.logpmf(k, 3.0)
    for distribution in (
        dist.Binomial(3e12, 1e-12),
        dist.Binomial(3e12, logits=math.log(1e-12)),
        dist.GammaPoisson(3e20, 1e20),
        dist.NegativeBinomial(3e12, 1e-12),
    ):
        assert log_density(distribution, k).numpy() == pytest.approx(truth, abs=1e-5)


def test_probabilities_too_small_for_float32():
    truth = math.log(special.comb(5, 2)) - 400
    two, pair = torch.tensor(2.0), torch.tensor([2.0, 3.0])
    assert log_density(dist.Binomial(5, logits=-200.0), two) == pytest.approx(truth)
    assert log_density(dist.Binomial(5, logits=200.0), 5 - two) == pytest.approx(truth)
    distribution = dist.Multinomial(5, logits=torch.tensor([-200.0, 0.0]))
    assert log_density(distribution, pair) == pytest.approx(truth)


@pytest.mark.parametrize(
    "make",
    [
        dist.Poisson,
        lambda mean: dist.Binomial(mean, 0.5),
        lambda mean: dist.Binomial(4, mean),
        lambda mean: dist.NegativeBinomial(mean, 0.5),
        lambda mean: dist.NegativeBinomial(2.0, mean),
        lambda mean: dist.BetaBinomial(1.0, 2.0, mean),
        lambda mean: dist.GammaPoisson(mean, 2.0),
        lambda mean: dist.ZeroInflatedPoisson(mean, gate=QUARTER),
        lambda mean: dist.ZeroInflatedDistribution(dist.GammaPoisson(mean, 2.0), gate=0 * QUARTER),
    ],
)
def test_a_mean_of_zero(make):
    mean = torch.zeros((), requires_grad=True)
    with set_validation(False):
        found = log_density(make(mean), torch.tensor([0.0, 1.0]))
    assert found.tolist() == pytest.approx([0.0, -math.inf], abs=1e-6)
    assert torch.autograd.grad(found[0], mean)[0].isfinite()
