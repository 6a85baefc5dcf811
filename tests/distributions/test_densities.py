"""Draws and densities against PyTorch's own."""

import math

import pytest
import torch
import torch.distributions as dist

from tests.exact import assert_mean
from torchsmc.distributions.densities import has_marginals, log_density
from torchsmc.distributions.sampling import draw
from torchsmc.tensors.weights import draw_index

A, B = torch.tensor([0.3, 0.6]), torch.tensor([[2.0, 0.7], [0.7, 1.0]])
GAUSSIANS = dist.Independent(dist.Normal(B, A), 1)
DISTRIBUTIONS = [
    dist.Normal(A, 2.0),
    dist.Independent(dist.Normal(torch.tensor(1.0).expand(3), 2.0), 1),
    dist.MultivariateNormal(A, B),
    dist.MultivariateNormal(A, torch.stack([B, 2 * B, 3 * B])),
    dist.LowRankMultivariateNormal(A, B[:, :1], A),
    dist.Categorical(B),
    dist.Categorical(logits=torch.linspace(0, 2, 70)),
    dist.Poisson(A),
    dist.Bernoulli(A),
    dist.Binomial(7, logits=A),
    dist.NegativeBinomial(2.5, A),
    dist.LogNormal(A, 0.5),
    dist.Weibull(A, 2.0),
    dist.Gamma(3.0, A),
    dist.Dirichlet(B + 1),
    dist.MixtureSameFamily(dist.Categorical(A), GAUSSIANS),
]


@pytest.mark.parametrize("distribution", DISTRIBUTIONS, ids=repr)
def test_draws_and_densities(distribution):
    values = draw(distribution, (4000, 2, *distribution.batch_shape))
    reference = distribution.sample((4000, 2))
    assert values.shape == reference.shape
    assert_mean(values.float() - reference, 0.0)
    assert_mean(distribution.log_prob(values) - distribution.log_prob(reference), 0.0)
    assert torch.allclose(
        log_density(distribution, values), distribution.log_prob(values), atol=1e-4
    )


def test_batch_dimensions_of_size_one_are_drawn_independently():
    values = draw(dist.Gamma(torch.tensor([[1.0], [100.0]])[..., None], 1.0), (3, 2, 4, 5))
    assert len(values.unique()) == 120
    assert (values[:, 0] < 30).all() and (values[:, 1] > 30).all()


@pytest.mark.parametrize(
    ("distribution", "value"),
    [
        (dist.LogNormal(A, 1.0), -1.0),
        (dist.HalfNormal(A), -1.0),
        (dist.Exponential(A), -1.0),
        (dist.Beta(A, A), 1.5),
        (dist.Poisson(A), 0.5),
        (dist.Categorical(A), 2),
        (dist.Categorical(torch.tensor([1.0, 0.0])), 1),
        (dist.Binomial(3, torch.tensor(1.0)), 2.0),
        (dist.Dirichlet(A), [0.9, 0.9]),
        (dist.Independent(dist.Exponential(A), 1), [1.0, -1.0]),
        (dist.MixtureSameFamily(dist.Categorical(A), dist.Exponential(A)), -1.0),
    ],
    ids=repr,
)
def test_outside_the_support(distribution, value):
    assert (log_density(distribution, torch.tensor(value)) == -math.inf).all()


@pytest.mark.parametrize(
    ("distribution", "marginal"),
    [
        (dist.MultivariateNormal(A, B), dist.Normal(0.3, 2**0.5)),
        (dist.Independent(dist.LogNormal(A, 2.0), 1), dist.LogNormal(0.3, 2.0)),
        (
            dist.TransformedDistribution(dist.MultivariateNormal(A, B), dist.ExpTransform()),
            dist.LogNormal(0.3, 2**0.5),
        ),
        (DISTRIBUTIONS[-1], dist.MixtureSameFamily(dist.Categorical(A), dist.Normal(B[:, 0], 0.3))),
    ],
)
def test_marginals(distribution, marginal):
    value = torch.tensor([1.4, -9.0])
    assert has_marginals(distribution)
    found = log_density(distribution, value, torch.tensor([True, False]))
    assert found == pytest.approx(marginal.log_prob(value[0]).item(), abs=1e-5)


@pytest.mark.parametrize("size", [5, 37, 100, 1031])
def test_a_long_column_is_drawn_from_exactly(size):
    weights = torch.arange(size) % 3 * torch.linspace(0.1, 0.5, size)
    picks = draw_index(weights[:, None].expand(-1, 20_000))
    assert (weights[picks] > 0).all()
    for values in (torch.arange(size) / size, torch.arange(size) % 7 / 7):
        assert_mean(values[picks], values @ weights / weights.sum())
