"""The island, rejection, ABC, nested and Rao-Blackwellised filters, and Feynman-Kac models."""

import math

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, Switching, assert_matches_kalman, assert_mean, repeated
from torchsmc import BootstrapFilter, IslandFilter
from torchsmc.models import FeynmanKac

PEAK = -0.5 * math.log(2 * math.pi)


@pytest.mark.slow
@pytest.mark.parametrize("interacting", [True, False])
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_islands(kind, resampler, interacting):
    model, y, inputs = exact.skewed(gaps=True)
    island = kind(model, 5, resampler=resampler, ess_threshold=0.9 if interacting else None)
    assert_matches_kalman(IslandFilter(island, 3, interacting=interacting), y, inputs, copies=3000)


@pytest.mark.parametrize("interacting", [True, False])
def test_only_interacting_islands_exchange_particles(interacting):
    island = BootstrapFilter(exact.Level(noise=1e-4), 4, ess_threshold=1)
    result = IslandFilter(island, 6, interacting=interacting).run(SERIES, history=True)
    assert (result.ancestors // 4 != torch.arange(24) // 4).any() == interacting
    parents = result.particles[:-1].gather(1, result.ancestors[1:])
    assert torch.allclose(result.particles[1:], 0.8 * parents, atol=1e-3)


def test_rejection_is_unbiased_with_three_particles():
    y = SERIES.clone()
    y[2] = NAN
    assert_matches_kalman(torchsmc.RejectionFilter(exact.Level(), 3, PEAK), y, copies=4000)


def test_rejection_gives_distinct_equal_particles():
    state = torchsmc.RejectionFilter(exact.Level(), 50, lambda y, step: PEAK).run(SERIES).state
    assert len(state.particles.unique()) == 50
    assert state.ess == pytest.approx(50)


def test_rejection_refuses_rather_than_hangs():
    with pytest.raises(ValueError, match=r"not a bound: at step 0"):
        torchsmc.RejectionFilter(exact.Level(), 50, PEAK - 1).run(SERIES)
    with pytest.raises(ValueError, match=r"step 1 is hopeless"):
        torchsmc.RejectionFilter(exact.Level(), 50, PEAK).run([0.0, 50.0])


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_abc_is_exact_for_the_model_with_the_kernels_noise(resampler):
    model = exact.model_with(likelihood=lambda x, step: x + 0.6 * torch.randn_like(x))
    y = torch.tensor([0.9, NAN, 0.4, -0.5])
    pf = torchsmc.ABCFilter(model, 15, bandwidth=0.8, resampler=resampler)
    assert_matches_kalman(pf, y, copies=4000)
    with pytest.raises(torchsmc.ModelError, match="density of likelihood"):
        BootstrapFilter(model, 10).run(y)


def test_abc_with_a_uniform_kernel():
    total = torchsmc.ABCFilter(exact.Level(), 100, 0.5, kernel="uniform").log_likelihood(
        torch.ones(1, 2000)
    )
    distribution = Normal(0.0, 2**0.5)
    assert_mean(
        total.exp(), distribution.cdf(torch.tensor(1.5)) - distribution.cdf(torch.tensor(0.5))
    )


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_nested(resampler):
    model, y, inputs = exact.skewed(gaps=True)
    assert_matches_kalman(torchsmc.NestedFilter(model, 5, 3, resampler=resampler), y, inputs, 3000)
    simulator = exact.model_with(transition=lambda x, step: 0.8 * x + torch.randn_like(x))
    assert_matches_kalman(
        torchsmc.NestedFilter(simulator, 5, 3, resampler=resampler), SERIES, None, 3000
    )


@pytest.mark.slow
def test_nested_approaches_optimal_sir():
    model, y = exact.Level(sensor=0.2), repeated(SERIES, 100)
    optimal = torchsmc.GuidedFilter(model.linear(), 20).log_likelihood(y).std()
    assert torchsmc.NestedFilter(model, 20, 3000).log_likelihood(y).std() < 1.5 * optimal


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_rao_blackwellised_is_exact_and_less_noisy(resampler):
    model, y = Switching(), torch.tensor([[0.5, -0.2], [1.9, NAN], [NAN, NAN], [0.3, 1.1]])
    likelihood, mean = model.by_enumeration(y)
    spreads = []
    for kind, keys in [
        (torchsmc.RaoBlackwellizedFilter, ["linear", "linear_mean"]),
        (BootstrapFilter, ["linear"]),
    ]:
        pf = kind(model, 6, resampler=resampler)
        result = pf.run(repeated(y, 2000))
        ratio = result.log_likelihood.exp() / likelihood
        assert_mean(ratio, 1.0)
        for key in keys:
            assert_mean(ratio[:, None] * (result.mean[key][-1] - mean), 0.0)
        assert pf.forecast(result.state, 2, num_samples=3).observations.shape == (2, 3, 2000, 2)
        spreads.append(ratio.std())
    assert spreads[0] < spreads[1] / 2


def test_rao_blackwellised_resumes_and_refuses_what_it_cannot_do():
    pf, y = torchsmc.RaoBlackwellizedFilter(Switching(), 30), torch.randn(4, 2)
    saved = torchsmc.FilterState.from_state_dict(pf.run(y[:2], seed=1).state.state_dict())
    assert pf.run(y[2:], state=saved).log_likelihood == pf.run(y, seed=1).log_likelihood
    with pytest.raises(ValueError, match="cannot smooth"):
        pf.smooth(y, method="genealogy")
    with pytest.raises(TypeError, match="ConditionallyLinearGaussian"):
        torchsmc.RaoBlackwellizedFilter(exact.Level(), 30)


class Tube(FeynmanKac):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x, 1.0)

    def log_potential(self, x, step):
        return x.abs() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_the_chance_of_staying_in_a_tube(resampler):
    grid = (torch.arange(1000, dtype=torch.float64) + 0.5) * 0.003 - 1.5
    kernel = Normal(grid[:, None], 1.0).log_prob(grid).exp() * 0.003
    mass = Normal(0.0, 1.0).log_prob(grid).exp() * 0.003 @ torch.linalg.matrix_power(kernel, 19)
    totals = BootstrapFilter(Tube(), 30, resampler=resampler).log_likelihood(torch.zeros(20, 500))
    assert_mean(totals.exp() / mass.sum(), 1.0)
