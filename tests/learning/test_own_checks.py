"""What a fit checks of itself: its size, its mixing, and which parameters it can learn."""

import math
import warnings

import arviz
import pandas as pd
import pytest
import torch
from torch.distributions import (
    AffineTransform,
    Beta,
    HalfNormal,
    Normal,
    TransformedDistribution,
    Uniform,
)

from tests.exact import Level, model_with
from torchsmc import BootstrapFilter, learning
from torchsmc.learning.mcmc.convergence import r_hat, unmixed_parameters

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")

PRIORS = {"a": Uniform(0.0, 1.0)}
Y = torch.tensor([0.3, -0.2, 0.5, 0.9, 0.4])
CHAINS = {"num_samples": 2, "warmup_steps": 2}
SEARCH = {"num_starts": 2, "num_iterations": 2, "num_replicates": 2, "compile": False}


def profile(*problem, **options):
    return learning.profile("a", torch.linspace(0.1, 0.9, 7), *problem, **options)


FITS = {
    learning.pmmh: CHAINS,
    learning.particle_gibbs: CHAINS,
    learning.smc2: {"num_samples": 10},
    learning.iterated_filtering: SEARCH,
    profile: SEARCH,
}


def level(p):
    return BootstrapFilter(Level(p["a"]), 8)


def chains_of(draws):
    return learning.Chains(samples={"a": draws}, acceptance_rate=torch.ones(len(draws)))


def test_r_hat_is_that_of_arviz():
    draws = torch.randn(3, 101, 4, dtype=torch.float64)
    draws[0, :, 1] += 1
    draws[0, :, 2] *= 5
    draws[..., 3] = draws[..., 3].round()
    expected = [float(arviz.rhat(x.numpy())) for x in draws.unbind(-1)]
    assert r_hat(draws).tolist() == pytest.approx(expected)


def test_constant_entries_do_not_count_in_mixing():
    draws = torch.stack([torch.ones(4, 200), torch.randn(4, 200)], -1)
    assert not unmixed_parameters({"a": draws})
    draws[0, :, 1] += 9
    assert unmixed_parameters({"a": draws})[0][1] > 1.2
    assert unmixed_parameters({"a": draws[..., 0]})


def test_a_table_marks_the_entries_that_it_leaves_out():
    assert "(6 of 9)" in repr(chains_of(torch.randn(2, 8, 3, 3)))
    assert "..." not in repr(chains_of(torch.randn(2, 8, 6)))


@pytest.mark.slow
@pytest.mark.parametrize("fit", FITS)
def test_unread_parameters_are_named(fit):
    def build(p):
        def likelihood(x, step):
            return Normal(p["a"] * x + (p["late"] if step.t == 4 else 0), 1.0)

        return BootstrapFilter(model_with(likelihood=likelihood), 8)

    priors = {
        "a": Uniform(0.0, 1.0),
        "spread": HalfNormal(1.0),
        "late": lambda p: Normal(0.0, p["spread"]),
        "idle": Normal(0.0, 1.0),
        "child": lambda p: Normal(p["idle"], 1.0),
    }
    unread = "'spread', 'idle', 'child'" if FITS[fit] is SEARCH else "'idle', 'child'"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(priors, build, Y, seed=0, **FITS[fit])
    assert any(f"does not depend on {unread}, so" in str(w.message) for w in caught)


@pytest.mark.slow
def test_standard_errors_name_an_unread_parameter():
    used, idle = (torch.tensor(0.5, requires_grad=True) for _ in range(2))
    with pytest.raises(ValueError, match="does not curve downwards in 'idle':"):
        learning.standard_errors(level({"a": used}), Y, {"used": used, "idle": idle}, max_runs=8)


def test_a_search_stays_in_the_range_of_a_transformed_prior():
    def build(p):
        return BootstrapFilter(model_with(likelihood=lambda x, step: Normal(p["a"] + 0 * x, 1)), 50)

    prior = TransformedDistribution(Beta(2.0, 2.0), AffineTransform(3.0, 2.0))
    fit = learning.iterated_filtering({"a": prior}, build, Y, **SEARCH | {"num_iterations": 20})
    assert ((fit.estimates["a"] >= 3) & (fit.estimates["a"] < 3.5)).all()


HUGE = 10**12
POSTERIOR = chains_of(torch.rand(2, 5))
TOO_LARGE = [
    lambda: learning.pmmh(PRIORS, level, Y, num_samples=HUGE),
    lambda: learning.pmmh(PRIORS, level, Y, num_chains=HUGE),
    lambda: learning.particle_gibbs(PRIORS, level, Y, warmup_steps=HUGE),
    lambda: learning.smc2(PRIORS, level, Y, num_samples=HUGE),
    lambda: learning.iterated_filtering(PRIORS, level, Y, num_starts=HUGE),
    lambda: profile(PRIORS, level, Y, num_iterations=HUGE),
    lambda: learning.forecast(POSTERIOR, level, Y, 2, num_samples=HUGE),
    lambda: learning.smooth(POSTERIOR, level, Y, num_paths=HUGE),
    lambda: learning.standard_errors(
        level({"a": 0.5}), Y, {"weights": torch.zeros(10**6, requires_grad=True)}
    ),
]


@pytest.mark.parametrize("call", TOO_LARGE)
def test_too_large_a_job_is_refused_at_once(call):
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB of memory"):
        call()


def pushed(p):
    model = model_with(transition=lambda x, step: Normal(p["a"] * x + step.inputs["u"], 1.0))
    return BootstrapFilter(model, 8)


def test_future_inputs_must_be_in_the_order_of_their_dates():
    def forecast(future):
        options = {"inputs": {"u": Y}, "future_inputs": {"u": future}, "num_samples": 5}
        return learning.forecast(POSTERIOR, pushed, Y, 2, **options)

    with pytest.warns(UserWarning, match="dates of inputs are out of order"):
        forecast(pd.Series([1.0, 2.0], pd.date_range("2021-03-01", periods=2)[::-1]))


@pytest.mark.slow
@pytest.mark.parametrize("sampler", [learning.pmmh, learning.particle_gibbs])
def test_ctrl_c_in_warm_up_keeps_the_positions(sampler):
    seen = []

    def build(p):
        seen.append(p["a"])
        if len(seen) == 40:
            raise KeyboardInterrupt
        return BootstrapFilter(model_with(likelihood=lambda x, step: Normal(p["a"] + 0 * x, 1)), 2)

    with pytest.warns(UserWarning, match="interrupted in warm-up"):
        part = sampler(PRIORS, build, Y, num_chains=3, warmup_steps=60, seed=0)
    assert part.interrupted and part.samples["a"].shape == (3, 0) and "warm-up" in repr(part)
    assert math.isnan(part.r_hat["a"])
    with pytest.raises(ValueError, match="no draws yet"):
        learning.forecast(part, build, Y, 1)
    reached = part.bookmark["warmup"]["points"][:, 0].sigmoid()
    chains = sampler(PRIORS, build, Y, num_samples=4, resume=part)
    assert any(x.shape == (3,) and torch.allclose(x, reached) for x in seen[40:])
    assert chains.samples["a"].shape == (3, 4) and not chains.interrupted
