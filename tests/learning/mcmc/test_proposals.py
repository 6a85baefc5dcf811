"""Independence proposals keep the posterior, and beat a random walk where one t fits badly."""

import math

import pytest
import torch
from torch.distributions import Normal

from tests import grid
from tests.exact import Level, assert_mean, model_with
from torchsmc import BootstrapFilter, DegeneracyWarning
from torchsmc.learning import pmmh
from torchsmc.learning.mcmc import proposals
from torchsmc.learning.mcmc.t_mixture import StudentTMixture

PRIORS = {"a": Normal(0.0, 1.0), "b": Normal(0.0, 2.0)}


def test_rotation_is_invariant_and_never_visits_a_weight_of_zero():
    """A stationary chain is at each point of the pool in proportion to its weight."""
    weights = torch.tensor([0.5, 0.0, 0.05, 0.3, 0.15, 0.0])
    current = torch.multinomial(weights, 20_000, replacement=True)
    pools = (current + torch.arange(6)[:, None]) % 6
    visited = pools.gather(0, proposals.choose_by_rotation(weights.log()[pools]))
    assert weights[visited].all()
    assert_mean(torch.nn.functional.one_hot(visited.T, 6), weights)


def test_rotation_stays_put_if_nothing_else_is_possible():
    log_weights = torch.tensor([[-5000.0], [-math.inf], [math.nan], [-math.inf]])
    assert not proposals.choose_by_rotation(log_weights).any()


def test_a_t_mixture_draws_from_its_density():
    points = torch.randn(500, 3, 2).exp() * torch.tensor([1.0, 0.01]) + torch.randn(3, 2)
    mixture, single = (
        StudentTMixture.from_points(points, 500),
        StudentTMixture.from_points(points, 20),
    )
    assert mixture.locs.shape == (3, 5, 2) and single.locs.shape == (3, 1, 2)
    draws = mixture.draw(50_000)
    assert_mean((single.log_density(draws) - mixture.log_density(draws)).exp(), 1.0)


@pytest.mark.slow
def test_exact_with_one_particle():
    y = grid.Y[:2] / 2
    build = lambda p: BootstrapFilter(Level(**p), 1, compile=True)  # noqa: E731
    chains = pmmh(grid.PRIORS, build, y, num_samples=200, warmup_steps=300, num_chains=300)
    for name, moments in grid.posterior(y)[1].items():
        assert_mean(grid.moments_by_chain(chains.samples[name]), moments)


def sampled(mean, scale, observed, **options):
    def build(p):
        model = model_with(likelihood=lambda x, step: Normal(mean(**p) + 0 * x, scale))
        return BootstrapFilter(model, 1, compile=True)

    return pmmh(PRIORS, build, torch.tensor([observed, observed]), num_samples=400, **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has not mixed")
@pytest.mark.parametrize(
    ("mean", "scale", "observed"),
    [(lambda a, b: b - a**2, 0.3, -1.0), (lambda a, b: (a - 0.1) ** 2 + 0 * b, 0.3, 2.0)],
    ids=["banana", "two modes"],
)
def test_awkward_posteriors_are_exact_and_beat_a_random_walk(mean, scale, observed, monkeypatch):
    a, b = torch.cartesian_prod(torch.linspace(-5, 5, 600), torch.linspace(-9, 12, 600)).T
    prior = PRIORS["a"].log_prob(a) + PRIORS["b"].log_prob(b)
    weights = (prior + 2 * Normal(mean(a, b), scale).log_prob(torch.tensor(observed))).softmax(0)
    chains = sampled(mean, scale, observed, num_chains=40)
    for name, x in {"a": a, "b": b}.items():
        assert_mean(grid.moments_by_chain(chains.samples[name]), [weights @ x, weights @ x**2])

    with_mixture = sampled(mean, scale, observed).effective_size
    monkeypatch.setattr(proposals, "_MIN_ACCEPTED", math.inf)
    random_walk_only = sampled(mean, scale, observed).effective_size
    assert min(with_mixture.values()) > min(random_walk_only.values())


@pytest.mark.parametrize(("size", "words"), [(2, "more particles than 2"), (500, "enough")])
def test_chains_that_have_not_mixed_are_told_why(size, words):
    y = Level().simulate(30, seed=0)[1]
    build = lambda p: BootstrapFilter(Level(**p), size, compile=True)  # noqa: E731
    with pytest.warns(DegeneracyWarning, match=f"has not mixed.*{words}"):
        pmmh(grid.PRIORS, build, y, num_samples=10, warmup_steps=0)
