"""Randomised QMC draws are each normal, and give an unbiased, less noisy likelihood."""

import math

import pytest
import torch

from tests import exact
from tests.compiler.run_on_cpu import natively
from torchsmc import BootstrapFilter
from torchsmc.backends.cpu.vm.frame import TILE_SIZE
from torchsmc.learning.problem import Problem, sampler_context
from torchsmc.models import LinearGaussian

PRIORS = {"noise": torch.distributions.LogNormal(0.0, 1.0)}
WITH_MISSING = torch.tensor([0.4, -1.1, math.nan, 2.0, 0.7])


def draws_by_tile(keys, tiles):
    """Return two draws for each key, of which the first is randomised QMC."""
    keys = keys.repeat(tiles)[:, None]
    both = natively(lambda x: torch.randn_like(x.expand(-1, 2)), keys, rqmc=True)
    return both.view(tiles, TILE_SIZE, 2).double()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-6), (torch.float64, 1e-11)])
def test_neighbours_are_opposite_and_pairs_are_a_golden_section_apart(dtype, error):
    keys = (torch.randperm(TILE_SIZE) // 4).to(dtype)
    z = draws_by_tile(keys, 4000)[:, keys.argsort(stable=True), 0]
    assert torch.equal(z[:, ::2], -z[:, 1::2])
    turns = torch.special.ndtr(z[:, ::2]).diff() % 1
    assert (turns - (1 + 5**0.5) / 2 % 1).abs().max() < error


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("odd", [0.0, 1e30, math.nan, math.inf, -math.inf])
def test_each_draw_is_normal_whatever_the_keys(odd, dtype):
    keys = torch.randn(TILE_SIZE, dtype=dtype)
    keys[1] = odd
    z, second = draws_by_tile(keys, 5000)[:, :4].unbind(-1)
    for power, moment in enumerate([0, 1, 0, 3], 1):
        exact.assert_mean(z**power, moment)
    exact.assert_mean(z * second, 0.0)
    exact.assert_mean(second.sum(1) ** 2, 4.0)


def walk(noise):
    return LinearGaussian(0.8, noise, 1.0, 1.0, scalar=True)


def estimates(y, copies, size, kind=BootstrapFilter, **options):
    """Return the errors of log-likelihood estimates, made as a sampler makes them."""
    with sampler_context(PRIORS, None, "test"):
        problem = Problem(PRIORS, lambda p: kind(walk(**p), size, **options), y, None)
        found = problem.estimate_by_series(problem.space.to_points({"noise": 0.5}, copies))[:, 0]
    assert (problem.compiled is not None) == options["compile"]
    return found - walk(0.5).kalman_filter(y).log_likelihood


@pytest.mark.slow
@pytest.mark.parametrize("resampler", [*exact.CLASSICAL, "independent_weighted"])
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_the_likelihood_is_unbiased(kind, resampler):
    errors = estimates(WITH_MISSING, 20_000, 3, kind, resampler=resampler, compile=True)
    exact.assert_mean(errors.exp(), 1.0)


@pytest.mark.parametrize("size", [60, TILE_SIZE + 45])
def test_the_likelihood_is_less_noisy_than_eagerly(size):
    y = walk(0.5).simulate(40, seed=0)[1]
    rqmc, plain = (estimates(y, 500, size, compile=compile) for compile in (True, False))
    exact.assert_mean(rqmc.exp(), 1.0)
    assert rqmc.var() < plain.var() / 2


def test_the_estimates_in_an_acceptance_ratio_have_one_distribution(monkeypatch):
    """SMC^2 extends the estimates of `run` without QMC. PMMH asks for batches of two sizes."""
    y = walk(0.5).simulate(40, seed=0)[1]
    with sampler_context(PRIORS, None, "test"):
        problem = Problem(PRIORS, lambda p: BootstrapFilter(walk(**p), 60, compile=True), y, None)
        points = problem.space.to_points({"noise": 0.5}, 2000)
        rqmc = problem.estimate_by_series(points[:1500])[:, 0]
        plain = problem.estimate(problem.prepared(2000), points).log_likelihood
        prepared = problem.prepared
        monkeypatch.setattr(problem, "prepared", lambda n, qmc: prepared(n, qmc, eager=n > 1500))
        in_parts = problem.estimate_by_series(points)[:, 0]
    eager = estimates(y, 2000, 60, compile=False)
    exact.assert_mean((plain - plain.mean()).square() - (eager - eager.mean()).square(), 0.0)
    assert in_parts.shape == (2000,) and max(rqmc.var(), in_parts.var()) < plain.var() / 2
