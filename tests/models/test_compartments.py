"""The draws of compartment models, eagerly and natively."""

import math

import pytest
import torch
from scipy import stats

import torchsmc
from tests.exact import assert_mean, model_with
from torchsmc.models import euler_multinomial, gamma_white_noise

both_paths = pytest.mark.parametrize("compile", [False, True])


def drawn(function, names, compile):
    """The values of `function(count)`, as a filter's second step makes them."""
    model = model_with(
        initial=lambda: {"count": 6.0} | dict.fromkeys(names, 0.0),
        transition=lambda x, step: x | dict(zip(names, function(x["count"]), strict=True)),
        likelihood=lambda x, step: torch.distributions.Normal(x["count"], 1.0),
    )
    x = torchsmc.BootstrapFilter(model, 40_000, compile=compile).run([6.0, 6.0]).state.particles
    return torch.stack([x[name] for name in names], -1)


@both_paths
def test_competing_exits_are_multinomial(compile):
    exits = drawn(lambda n: euler_multinomial(n, 1.0, 0.0, 3.0, 0.0, dt=0.25), "abcd", compile)
    assert (exits[:, 1::2] == 0).all()
    leaving, pairs = 1 - math.exp(-1), [(a, c) for a in range(4) for c in range(7 - a)]
    distribution = stats.multinomial(6, [leaving / 4, 3 * leaving / 4, 1 - leaving])
    hits = (exits[:, None, ::2] == torch.tensor(pairs)).all(-1)
    assert_mean(hits, [distribution.pmf([a, c, 6 - a - c]) for a, c in pairs])


@both_paths
def test_gamma_white_noise(compile):
    noise = drawn(lambda n: [gamma_white_noise(s, 0.1, n) for s in (0.5, 0.0)], "ab", compile)
    assert stats.kstest(noise[:, 0], stats.gamma(0.4, scale=0.25).cdf).pvalue > 1e-5
    assert (noise[:, 1] == 0.1).all()


@both_paths
def test_a_negative_rate_is_an_error(compile):
    with pytest.raises(torchsmc.ModelError, match="transition"):
        drawn(lambda n: [euler_multinomial(n, -1.0, dt=0.1)], "a", compile)


def test_rates_in_a_list_are_refused():
    with pytest.raises(TypeError, match="each rate"):
        euler_multinomial(torch.ones(3), [1.0, 2.0], dt=1.0)


@both_paths
@pytest.mark.parametrize(("count", "individuals"), [(0.3, 1), (2.4, 2), (2.6, 3)])
def test_a_fraction_leaves_with_the_last_individual(count, individuals, compile):
    exits = drawn(lambda n: euler_multinomial(0 * n + count, 1.0, 1.0, dt=0.5), "ab", compile)
    left = count - exits.sum(-1)
    assert (left > -1e-6).all() and (exits >= 0).all()
    assert_mean(left < 1e-6, (1 - math.exp(-1)) ** individuals)


@both_paths
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_exits_from_a_whole_country(compile):
    def exits_from(size):
        return drawn(lambda n: [euler_multinomial(0 * n + size, 0.01, dt=1.0)], "a", compile)

    with pytest.warns(UserWarning, match="float64"):
        exits_from(3e8)
    exits, distribution = exits_from(1.6e7), stats.binom(1.6e7, -math.expm1(-0.01))
    white = (exits.double() - distribution.mean()) / distribution.std()
    assert_mean(white, 0.0)
    assert_mean(white**2, 1.0)


@pytest.mark.parametrize("count", [0.3, 1.4, 3.6])
def test_a_fractional_count_leaves_by_each_route_at_its_mean_rate(count):
    rates = torch.tensor([0.2, 0.9, 0.4])
    exits = torch.stack(euler_multinomial(torch.full((100_000,), count), *rates, dt=0.5), -1)
    assert_mean(exits, count * -torch.expm1(-rates.sum() / 2) * rates / rates.sum())
    assert exits.min() >= 0
    assert exits.sum(-1).max() <= count + 1e-6
