"""Programs whose first call, or whose density at one point, does not show all that they do."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO, autoguide

from tests.exact import assert_mean
from tests.pyro.markov.oracles import enumerated_evidence, trace_of
from tests.pyro.markov.test_later_calls import assert_exact, with_mean
from tests.pyro.markov.test_refusals import DATA, chain, unseen
from torchsmc import ModelError
from torchsmc.pyro import forecast, marginalize

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_parameters():
    pyro.clear_param_store()


def herding():
    pull = pyro.sample("herding", dist.Normal(0.0, 1.0))
    with pyro.plate("series", 4):
        chain(lambda x, t: pull * x.mean(), shape=4)


def hidden_term():
    keep = pyro.param("keep", torch.tensor(1.0))
    chain(lambda x, t: keep * x + (1 - keep) * unseen(x, t))


@pytest.mark.parametrize("program", [herding, hidden_term])
def test_a_coefficient_that_starts_at_zero_does_not_hide_what_is_refused(program):
    with pytest.raises(ModelError, match="density at the site 'x_"):
        autoguide.AutoNormal(marginalize(program, 5))()


def mixture(plate):
    with plate:
        kind = pyro.sample("kind", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        with_mean(lambda *_: kind)(DATA[:5, None] * torch.ones(plate.size))


@pytest.mark.parametrize("size", [1, 2])
def test_each_value_of_an_enumerated_site_has_its_own_filter(size):
    marginal = marginalize(lambda: mixture(pyro.plate("series", size)), 2)
    by_kind = dist.Normal(torch.tensor([0.0, 1.0]), 1.0).log_prob(DATA[:5, None]).sum(0)
    exact = size * (by_kind + torch.tensor([0.7, 0.3]).log()).logsumexp(0).item()
    for _ in range(2):
        assert enumerated_evidence(marginal) == pytest.approx(exact, abs=1e-4)


def test_a_site_that_is_enumerated_in_another_plate_is_refused():
    def program():
        with pyro.plate("sensors", 3):
            pyro.sample("broken", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
        chain()

    with pytest.raises(ModelError, match="'broken' is enumerated in a plate"):
        TraceEnum_ELBO(max_plate_nesting=1).loss(marginalize(program, 2), lambda: None)


@pytest.mark.parametrize("handler", [poutine.condition, poutine.do])
def test_a_value_for_a_site_of_the_loop_is_refused_from_outside(handler):
    marginal = marginalize(chain, 2)
    trace_of(marginal)
    with pytest.raises(ModelError, match="'x_9' is given a value from outside"):
        trace_of(handler(marginal, {"x_9": torch.tensor(1.0)}))


def test_a_scaled_site_has_no_weight_in_the_passes_that_lack_it():
    def shock(t, data):
        if t == 2:
            with poutine.scale(scale=0.5):
                pyro.sample(f"shock_{t}", dist.Uniform(0.0, 9.0))
        return 0.0

    found = trace_of(marginalize(with_mean(shock), 2), DATA).log_prob_sum()
    torch.testing.assert_close(found, dist.Normal(0.0, 1.0).log_prob(DATA).sum() + math.log(3))


def test_a_scale_around_the_whole_loop_gets_a_warning():
    with pytest.warns(UserWarning, match="scale to the result of marginalize"):
        trace_of(marginalize(poutine.scale(chain, scale=0.1), 2))


def test_a_branch_whose_effect_starts_after_the_recorded_passes_is_followed():
    def program(data):
        mean = 0.0
        for t in pyro.markov(range(len(data))):
            x = pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0))
            pyro.sample(f"y_{t}", dist.Normal(0 * x + mean, 1.0), obs=data[t])
            mean = 2.0 if data[t] > 0 else 0.0

    marginal = marginalize(program, 2)
    for change in (9, 2, 3, 4):
        assert_exact(marginal, program, torch.arange(8.0) - change + 0.5)


def counts_in_a_dict(start):
    seen = {"passes": 0}
    for t in pyro.markov(range(len(DATA))):
        seen["passes"] += 1
        x = pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0))
        pyro.sample(f"y_{t}", dist.Normal(0 * x + (seen["passes"] > start), 1.0), obs=DATA[t])


def counts_by_a_length(start):
    xs = []
    for t in pyro.markov(range(len(DATA))):
        xs.append(pyro.sample(f"x_{t}", dist.Normal(0.0, 1.0)))
        pyro.sample(f"y_{t}", dist.Normal(0 * xs[-1] + (len(xs) > start), 1.0), obs=DATA[t])


@pytest.mark.parametrize("program", [counts_in_a_dict, counts_by_a_length])
def test_a_branch_on_a_count_in_a_container_is_followed(program):
    marginal = marginalize(program, 2)
    for start in (99, 9):
        assert_exact(marginal, program, start)


@pytest.mark.parametrize("lag", [1, 5])
def test_a_forecast_feeds_back_the_right_lag_of_a_constant_series(lag):
    def program(data):
        for t in pyro.markov(range(lag, len(data))):
            x = pyro.sample(f"x_{t}", dist.Normal(1.0, 0.1))
            pyro.sample(f"y_{t}", dist.Normal(x + data[t - lag], 1.0), obs=data[t])

    future = forecast(marginalize(program, 20), {}, torch.zeros(30), num_steps=7)["markov"]
    assert_mean(future.observations["y"].T, 1.0 + torch.arange(7) // lag)
