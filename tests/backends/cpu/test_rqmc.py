"""Even draws are each normal, leave the likelihood unbiased, and make it less noisy."""

import math

import pytest
import torch

from tests import exact
from tests.compiler.run_on_cpu import natively
from torchsmc import BootstrapFilter
from torchsmc.backends.cpu.vm.frame import BLOCK
from torchsmc.engine.prepared import PreparedLikelihood
from torchsmc.learning.problem import Problem, sampling
from torchsmc.models import LinearGaussian

PRIORS = {"noise": torch.distributions.LogNormal(0.0, 1.0)}
GAPPED = torch.tensor([0.4, -1.1, math.nan, 2.0, 0.7])


def by_block(keys, blocks):
    """Two draws for each key, of which the first is even."""
    keys = keys.repeat(blocks)[:, None]
    both = natively(lambda x: torch.randn_like(x.expand(-1, 2)), keys, rqmc=True)
    return both.view(blocks, BLOCK, 2).double()


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-6), (torch.float64, 1e-11)])
def test_neighbours_are_opposite_and_pairs_are_a_golden_section_apart(dtype, error):
    keys = (torch.randperm(BLOCK) // 4).to(dtype)
    z = by_block(keys, 4000)[:, keys.argsort(stable=True), 0]
    assert torch.equal(z[:, ::2], -z[:, 1::2])
    turns = torch.special.ndtr(z[:, ::2]).diff() % 1
    assert (turns - (1 + 5**0.5) / 2 % 1).abs().max() < error


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("odd", [0.0, 1e30, math.nan, math.inf, -math.inf])
def test_each_draw_is_normal_whatever_the_keys(odd, dtype):
    keys = torch.randn(BLOCK, dtype=dtype)
    keys[1] = odd
    z, second = by_block(keys, 5000)[:, :4].unbind(-1)
    for power, moment in enumerate([0, 1, 0, 3], 1):
        exact.assert_mean(z**power, moment)
    exact.assert_mean(z * second, 0.0)
    exact.assert_mean(second.sum(1) ** 2, 4.0)


def walk(noise):
    return LinearGaussian(0.8, noise, 1.0, 1.0, scalar=True)


def estimates(y, copies, size, kind=BootstrapFilter, **options):
    """As a sampler makes them."""
    with sampling(PRIORS, None, "test"):
        problem = Problem(PRIORS, lambda p: kind(walk(**p), size, **options), y, None)
        found = problem.log_likelihood(problem.space.point({"noise": 0.5}, copies))
    assert problem.is_native == options["compile"]
    return found - walk(0.5).kalman_filter(y).log_likelihood


@pytest.mark.parametrize("resampler", [*exact.CLASSICAL, "independent_weighted"])
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_the_likelihood_is_unbiased(kind, resampler):
    errors = estimates(GAPPED, 20_000, 3, kind, resampler=resampler, compile=True)
    exact.assert_mean(errors.exp(), 1.0)


@pytest.mark.parametrize("size", [60, BLOCK + 45])
def test_the_likelihood_is_less_noisy_than_eagerly(size):
    y = walk(0.5).simulate(40, seed=0)[1]
    even, plain = (estimates(y, 500, size, compile=compile) for compile in (True, False))
    exact.assert_mean(even.exp(), 1.0)
    assert even.var() < plain.var() / 2


def test_estimates_that_meet_in_a_test_have_one_law(monkeypatch):
    """SMC^2 extends those of `run` by plain steps. PMMH asks for batches of two sizes."""
    y = walk(0.5).simulate(40, seed=0)[1]
    with sampling(PRIORS, None, "test"):
        problem = Problem(PRIORS, lambda p: BootstrapFilter(walk(**p), 60, compile=True), y, None)
        points = problem.space.point({"noise": 0.5}, 2000)
        even = problem.log_likelihood(points[:1500])
        plain = problem.run(points).log_likelihood
        monkeypatch.setattr(PreparedLikelihood, "of", lambda *args: None)
        in_parts = problem.log_likelihood(points)
    eager = estimates(y, 2000, 60, compile=False)
    exact.assert_mean((plain - plain.mean()).square() - (eager - eager.mean()).square(), 0.0)
    assert in_parts.shape == (2000,) and max(even.var(), in_parts.var()) < plain.var() / 2
