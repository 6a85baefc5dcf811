"""A fit warns of failures at the parameters where it ends, and not of those on the way."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize
from torch.distributions import Normal, Poisson, Uniform

from tests.exact import Level, model_with
from torchsmc import BootstrapFilter, DegeneracyWarning, learning
from torchsmc.learning.if2.mcap import ProfilePoints, best_curve
from torchsmc.learning.if2.pooling import pool_swarms

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(w.message) for w in caught if "has not mixed" not in str(w.message)]


@pytest.mark.slow
def test_many_short_series_reach_the_maximum():
    y = Level(0.9, noise=0.5, sensor=0.7).simulate(4, (100,), seed=0)[1]

    def exact(noise, pull):
        return float(Level(pull, noise=noise, sensor=0.7).kalman_filter(y).log_likelihood.sum())

    priors = {"noise": Uniform(0.05, 3.0), "pull": Uniform(-2.0, 2.0)}
    build = lambda p: BootstrapFilter(Level(**p, sensor=0.7), 400)  # noqa: E731
    fit = learning.iterated_filtering(priors, build, y, num_starts=2, seed=0)
    top = -optimize.minimize(lambda v: -exact(*map(float, v)), [0.5, 0.9], method="Nelder-Mead").fun
    assert exact(**fit.best) > top - 1


def test_pooled_swarms_are_the_product_of_gaussian_likelihoods():
    before = torch.randn(100_000, 1, 1).expand(-1, 4, 1)
    before = (before - before.mean()) / before.std()
    seen = torch.tensor([[0.0], [0.2], [0.4], [1.0]])  # Each with a variance of 3.
    after = seen / 4 + before * 0.75**0.5
    new = pool_swarms(before, after, torch.zeros(1), temperature=1.0)
    assert torch.allclose(new.var(0), torch.tensor(3 / 7), atol=1e-3)
    half_way = (seen.mean() / 4 + seen.sum() / 7) / 2
    assert torch.allclose(new.mean(0), half_way, atol=1e-3)


def spread_of(p):
    return BootstrapFilter(model_with(likelihood=lambda x, step: Normal(0 * x, p["sd"])), 10)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "last"), [(100, 4.9), (8, 12.0)])
def test_a_profile_on_a_coarse_or_skewed_grid(size, last):
    y, values = 0.5 * torch.tensor([1.0, -1.0]).repeat(size // 2), np.linspace(0.05, last, 10)
    priors = {"sd": Uniform(0.01, 15.0)}
    found = learning.profile("sd", values, priors, spread_of, y, num_iterations=1, seed=0)

    def drop(sd):
        return size * (np.log(sd / 0.5) + 0.125 / sd**2 - 0.5) - 1.92

    low, high = (optimize.brentq(drop, *ends) for ends in ((0.1, 0.5), (0.5, 5)))
    assert np.allclose([found.estimate, *found.interval], [0.5, low, high], atol=0.1 * (high - low))
    assert len(found.values) == len(found.log_likelihoods) == 10


@pytest.mark.slow
def test_a_profile_that_stays_too_coarse_says_so():
    y, priors = 0.5 * torch.tensor([1.0, -1.0]).repeat(100), {"sd": Uniform(0.01, 5e4)}
    values = np.linspace(0.05, 4e4, 8)
    messages = warnings_of(
        lambda: learning.profile("sd", values, priors, spread_of, y, num_iterations=1)
    )
    assert "Refine the values between 0.05 and" in messages[-1]


def test_noise_in_a_profile_is_no_misfit():
    x, noise = np.linspace(-3, 3, 15), np.random.default_rng(0).normal(0, 0.3, (5, 15))
    for errors in noise:
        assert best_curve(ProfilePoints(x, errors - x**2 / 2, np.full(15, 0.3)), 0.95)[1] < 1


def negative_rates(p):
    model = model_with(
        initial=lambda: torch.tensor(6.0),
        transition=lambda x, step: x + p["k"] * (1 - x) + 2 * torch.randn_like(x),
        likelihood=lambda x, step: Poisson(x),
    )
    return BootstrapFilter(model, 100, compile=True)


PULL, ONES = {"k": Uniform(0.0, 1.0)}, torch.ones(12)
SEARCHES = {
    "iterated": lambda *given: learning.iterated_filtering(*given, num_iterations=3, seed=0),
    "profile": lambda *given: learning.profile(
        "k", np.linspace(0.1, 0.9, 7), *given, num_iterations=1, seed=0
    ),
}
SAMPLERS = {
    "pmmh": lambda *given: learning.pmmh(*given, num_samples=20, warmup_steps=20, seed=0),
    "smc2": lambda *given: learning.smc2(*given, num_samples=30, seed=0),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_a_search_names_a_nan(name):
    messages = warnings_of(lambda: SEARCHES[name](PULL, negative_rates, ONES))
    assert "likelihood produced NaN" in messages[0] and "more particles" not in " ".join(messages)


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_names_a_nan(name):
    with pytest.raises(ValueError, match=r"model fails.*likelihood produced NaN"):
        SAMPLERS[name](PULL, negative_rates, ONES)


def sensed(p):
    model = model_with(likelihood=lambda x, step: Normal(x, 0.001 + p["k"] ** 4))
    return BootstrapFilter(model, 50, compile=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", SEARCHES | SAMPLERS)
def test_a_collapse_is_reported_only_where_a_fit_ends(name):
    fit = (SEARCHES | SAMPLERS)[name]
    messages = warnings_of(lambda: fit(PULL, sensed, torch.tensor([0.1, 0.3, 300.0])))
    assert sum("collapsed to one particle" in x or "too noisy" in x for x in messages) == 1
    calm = warnings_of(lambda: fit(PULL, sensed, torch.tensor([1.0, -1.0]).repeat(4)))
    assert not any("collapsed" in x for x in calm)


def test_the_few_particles_of_pmmh_are_no_collapse():
    y = Level().simulate(30, seed=0)[1]
    build = lambda p: BootstrapFilter(Level(p["k"]), 25, compile=True)  # noqa: E731
    with warnings.catch_warnings():
        warnings.simplefilter("error", DegeneracyWarning)
        learning.pmmh(PULL, build, y, seed=0)


@pytest.mark.filterwarnings("ignore:.*has not mixed")
@pytest.mark.parametrize("name", SAMPLERS)
def test_a_posterior_remembers_the_columns_that_it_was_fitted_on(name):
    past = pd.DataFrame({"price": np.cos(np.arange(8.0)), "promotion": 0.0})
    future, y = pd.DataFrame({"promotion": [0.0], "price": [2.0]}), 3 * past["price"]

    def build(p):
        model = model_with(
            initial=lambda: Normal(0.0, 1.0),
            transition=lambda x, step: Normal(p["b"] * step.inputs[..., 0] + 0 * x, 0.01),
            likelihood=lambda x, step: Normal(x, 1.0),
        )
        return BootstrapFilter(model, 10)

    options = {"num_samples": 10, "inputs": past} | ({"warmup_steps": 0} if name == "pmmh" else {})
    posterior = getattr(learning, name)({"b": Normal(3.0, 0.001)}, build, y, **options)
    swapped = past[["promotion", "price"]]
    for inputs in (past, swapped, past.to_numpy()):
        ahead = learning.forecast(posterior, build, y, 1, inputs=inputs, future_inputs=future)
        assert ahead.states.mean() == pytest.approx(6, abs=0.02)
    paths = learning.smooth(posterior, build, y, inputs=swapped)
    assert np.allclose(paths.mean[1:], y[1:], atol=0.02)
