"""The gradient of a simulator, against that of the same model with densities summed exactly."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import Binomial, Categorical, Normal, Poisson, Uniform

from tests.exact import assert_mean, model_with
from torchsmc import BootstrapFilter
from torchsmc.models import euler_multinomial

Y = torch.tensor([0.0, 1.2, 2.9])
COUNTS = torch.arange(30.0)
FINE = torch.linspace(-6, 8, 561)


def exits(x, a):
    return euler_multinomial(torch.full_like(x, 4.0), a * (1 + x), 0.5, dt=1.0)[0]


def chance_of_exit(x, a):
    rate = a * (1 + x)
    return rate / (rate + 0.5) * -torch.expm1(-rate - 0.5)


def shares(x, a):
    return torch.stack([torch.ones_like(x + a), a * (1 + x), a * a + 0 * x], -1)


def poisson(x, a):
    return Poisson(a * (1 + x))


def binomial(x, a):
    return Binomial(4.0, (a * (1 + x) - 1).sigmoid())


CASES = {
    "sample": (lambda x, a: binomial(x, a).sample(), binomial, COUNTS[:5]),
    "repeats": (
        lambda x, a: poisson(x, a / 3).sample((3,)).sum(0),
        poisson,
        COUNTS,
    ),
    "poisson": (lambda x, a: torch.poisson(a * (1 + x)), poisson, COUNTS),
    "site": (lambda x, a: pyro.sample("n", dist.Poisson(a * (1 + x))) + 0, poisson, COUNTS),
    "normal": (
        lambda x, a: torch.normal(a * x + a, a + 0 * x),
        lambda x, a: Normal(a * x + a, a),
        FINE,
    ),
    "chain": (
        lambda x, a: Normal(a * x, 1.0).sample() + a,
        lambda x, a: Normal(a * x + a, 1.0),
        FINE,
    ),
    "exits": (exits, lambda x, a: Binomial(4.0, chance_of_exit(x, a)), COUNTS[:5]),
    "multinomial": (
        lambda x, a: Categorical(shares(x, a)).sample().float(),
        lambda x, a: Categorical(shares(x, a)),
        COUNTS[:3],
    ),
}


def gradients(draw, size=4000, compile=False):
    a = torch.full((size,), 0.8, requires_grad=True)
    model = model_with(
        initial=lambda: torch.tensor(0.0),
        transition=lambda x, step: draw(x, a),
        likelihood=lambda x, step: Normal(x + 0 * a, 1.0),
    )
    BootstrapFilter(model, 10, compile=compile).log_likelihood(Y).exp().sum().backward()
    return a.grad


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "compile"), [*((name, False) for name in CASES), ("poisson", True), ("exits", True)]
)
def test_the_draws_of_a_simulator_are_scored(name, compile):
    draw, distribution, grid = CASES[name]
    a, width = torch.tensor(0.8, requires_grad=True), grid[1] - grid[0]
    fits = Normal(grid, 1.0).log_prob(Y[:, None]).exp() * width
    first = distribution(torch.zeros(()), a).log_prob(grid).exp() * fits[1]
    total = (
        first
        @ distribution(grid[:, None], a).log_prob(grid).exp()
        @ fits[2]
        / (2 * torch.pi) ** 0.5
    )
    (truth,) = torch.autograd.grad(total, a)
    found = gradients(draw, compile=compile)
    assert found.std() / len(found) ** 0.5 < truth.abs() / 10
    assert_mean(found, truth)


def test_a_draw_whose_support_moves_gets_a_pathwise_gradient():
    found = gradients(lambda x, a: Uniform(x, x + a).sample())
    other = gradients(lambda x, a: x + a * torch.rand_like(x))
    assert_mean(found - other, 0.0)


def hidden(x, a):
    with torch.no_grad():
        return torch.poisson(a * (1 + x))


def flattened(x, a):
    rate = a * (1 + x)
    return torch.poisson(rate.flatten()).view_as(rate)


@pytest.mark.parametrize("draw", [hidden, flattened])
def test_a_draw_that_cannot_be_scored_is_pointed_out(draw):
    with pytest.warns(UserWarning, match="transition draws inside itself"):
        gradients(draw, 2)
