"""`proposal="auto"` where the transition makes its own draws."""

import math
import warnings

import pyro
import pyro.distributions
import pytest
import torch
from torch.distributions import Bernoulli, Gamma, MultivariateNormal, Normal

from tests import exact
from tests.exact import assert_mean, repeated
from torchsmc import AuxiliaryFilter, GuidedFilter

pytestmark = pytest.mark.filterwarnings("error:.*moves? blind")
both_paths = pytest.mark.parametrize("compile", [False, True])


def filled(x):
    noise = torch.empty_like(x)
    noise.normal_(0.0, 2.0).mul_(0.5)
    return 0.8 * x + noise


WAYS = {
    "randn": lambda x: 0.8 * x + torch.randn(x.shape),
    "randn_like": lambda x: x.mul_(0.8).add_(torch.randn_like(x)),
    "normal": lambda x: torch.normal(0.8 * x, std=1.0),
    "normal_": filled,
    "sample": lambda x: Normal(0.8 * x, 1.0).sample(),
    "rsample": lambda x: 0.8 * x + Normal(0.0, 1.0).rsample(x.shape),
    "multivariate": lambda x: (
        MultivariateNormal(0.4 * x[..., None].expand(*x.shape, 2), torch.eye(2) / 2)
        .sample()
        .sum(-1)
    ),
    "substeps": lambda x: 0.8 * x + torch.randn(4, *x.shape).sum(0) / 2,
    "and_a_distribution": lambda x: Normal(0.8 * x + 0.6 * torch.randn_like(x), 0.8),
    "pyro": lambda x: 0.8 * x + pyro.sample("e", pyro.distributions.Normal(0 * x, 1.0)),
}


def level(move, sensor=0.05):
    model = exact.model_with(transition=lambda x, step: move(x))
    model.sensor = sensor
    return model


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("way", WAYS)
def test_each_way_to_draw_is_guided_and_unbiased(way, compile):
    """Four particles, as many as the substeps. Unguided, the error would be in the hundreds."""
    pf = GuidedFilter(level(WAYS[way]), 4, proposal="auto", compile=compile)
    y = exact.SERIES[:4]
    errors = pf.log_likelihood(repeated(y, 300)) - pf.model.kalman_filter(y).log_likelihood
    assert_mean(errors.exp(), 1.0)
    assert errors.std() < 0.15


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize(
    ("kind", "resampler"), [(GuidedFilter, "independent_weighted"), (AuxiliaryFilter, "systematic")]
)
def test_vectors_with_missing_data_and_inputs(kind, resampler, compile):
    model, y, inputs = exact.skewed(gaps=True)
    simulator = exact.model_with(
        initial=model.initial,
        transition=lambda x, step: model.transition(x, step).sample(),
        likelihood=model.likelihood,
    )
    pf = kind(simulator, 2, proposal="auto", resampler=resampler, compile=compile)
    exact.assert_matches_kalman(pf, y, inputs, copies=1000, model=model)


def by_simulation(move, y, sensor):
    """The likelihood of y after one move from 1, and the mean of x given it."""
    x = move(torch.ones(1_000_000)).double()
    weights = Normal(x, sensor).log_prob(torch.tensor(y)).exp()
    return weights.mean(), (weights * x).sum() / weights.sum()


def follows(x):
    x = x + torch.randn_like(x)
    return x + 0.5 * Bernoulli(logits=3 * x).sample() + 0.2 * Gamma(1 + x * x, 2.0).sample()


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize(
    "move",
    [
        follows,
        lambda x: (
            2 * Bernoulli(0.3 * x).sample() + (torch.rand_like(x) + 0.3) * torch.randn_like(x)
        ),
        lambda x: (x + 0.7 * torch.randn_like(x)).square(),
        lambda x: (x + 2 * torch.randn_like(x)).round(),
    ],
)
def test_other_draws_and_nonlinearities_leave_it_unbiased(move, compile):
    model = exact.model_with(initial=lambda: torch.tensor(1.0), transition=lambda x, step: move(x))
    model.sensor = 0.3
    evidence, mean = by_simulation(move, 1.8, 0.3)
    y = repeated(torch.tensor([exact.NAN, 1.8]), 500)
    pf = GuidedFilter(model, 3, proposal="auto", compile=compile)
    results = [pf.run(y) for _ in range(8)]
    ratio = torch.cat([result.log_likelihood for result in results]).exp() / evidence
    means = torch.cat([result.mean[1] for result in results])
    assert_mean(ratio, 1.0, bias=0.008)
    assert_mean(ratio * (means - mean), 0.0, bias=0.002)


def test_a_regime_that_is_drawn_first_is_kept_while_guiding():
    jumping = level(lambda x: x + 2 * Bernoulli(0.5 + 0 * x).sample() + 3 * torch.randn_like(x))
    pf = GuidedFilter(jumping, 500, proposal="auto", ess_threshold=1.0)
    assert pf.run(exact.SERIES).ess.min() > 350  # Drawn anew, half would miss.


def test_a_dict_with_simulated_parts_and_a_distribution():
    model = exact.model_with(
        initial=lambda: {"a": Normal(0.0, 0.6), "b": Normal(0.0, 0.8), "age": torch.tensor(0)},
        transition=lambda x, step: {
            "b": Normal(0.8 * x["b"], 0.8),
            "a": 0.8 * x["a"] + 0.6 * torch.randn_like(x["a"]),
            "age": x["age"] + 1,
        },
        likelihood=lambda x, step: Normal(x["a"] + x["b"], 0.05),
    )
    errors = GuidedFilter(model, 5, proposal="auto").log_likelihood(repeated(exact.SERIES, 300))
    errors = errors - exact.Level(sensor=0.05).kalman_filter(exact.SERIES).log_likelihood
    assert_mean(errors.exp(), 1.0)
    assert errors.std() < 0.15


@pytest.mark.parametrize("method", ["rsample", "sample"])
def test_the_gradient(method):
    y, pull = exact.SERIES[:3], torch.full((400,), 0.8, requires_grad=True)
    model = level(lambda x: getattr(Normal(pull * x, 1.0), method)(), sensor=0.5)
    total = GuidedFilter(model, 300, proposal="auto").log_likelihood(repeated(y, 400))
    truth = exact.Level(pull, sensor=0.5).kalman_filter(y).log_likelihood
    found, exactly = (torch.autograd.grad(x.sum(), pull)[0] for x in (total, truth))
    assert_mean(found, exactly[0], bias=0.02)


@pytest.mark.parametrize(
    "move",
    [
        lambda x: x + math.sqrt(12) * (torch.rand_like(x) - 0.5),
        lambda x: torch.poisson((x + torch.randn_like(x)).clamp(max=2).exp()),
        lambda x: torch.from_numpy((x + torch.randn_like(x)).numpy()),
        lambda x: x + torch.randn(*x.shape, 100).sum(-1) / 10,
        lambda x: Bernoulli(logits=x),
    ],
)
def test_with_nothing_to_guide_it_says_so_once(move):
    pf = GuidedFilter(level(move, sensor=1.0), 50, proposal="auto")
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        state = pf.step(pf.run(exact.SERIES).state, 0.5)
    assert sum("nothing to guide" in str(warning.message) for warning in heard) == 1
    assert state.log_likelihood.isfinite()


def test_the_automatic_lookahead_does_not_rest_on_one_draw_of_a_jump():
    def transition(x, step):
        return Normal(x + 4 * torch.poisson(torch.full_like(x, 0.1)), 0.3)

    model = exact.model_with(transition=transition, likelihood=lambda x, step: Normal(x, 0.3))
    y = exact.repeated(torch.tensor([0.0, 4.0]), 100)
    result = AuxiliaryFilter(model, 200, proposal="auto").run(y)
    jumps, variance = torch.arange(4.0), 0.09 / 1.09 + 0.18
    terms = torch.distributions.Poisson(0.1).log_prob(jumps)
    truth = (terms + Normal(4 * jumps, variance**0.5).log_prob(y[1, 0])).logsumexp(0)
    exact.assert_mean(result.log_likelihood_increments[1], truth, bias=0.1)
