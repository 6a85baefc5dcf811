"""A marginal program under Pyro's inference, and under the functions that follow a fit."""

import pickle
import warnings
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, SVI, Predictive, Trace_ELBO, autoguide

import torchsmc
from tests.exact import assert_mean
from tests.pyro.markov import programs
from tests.pyro.markov.oracles import (
    GLOBALS,
    assert_unbiased,
    enumerated_evidence,
    estimates,
    gaussian_posterior,
    hmm_sites,
    trace_of,
)
from tests.pyro.markov.programs import DATA, LENGTHS, PANEL, STEPS, TUNES
from torchsmc.pyro import PMMH, filter_states, forecast, marginalize, sample_states

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_parameters():
    pyro.clear_param_store()


def copies_of(program, count=1000):
    """Return the program under a plate, which gives independent replicates in one call."""
    return pyro.plate("copies", count, dim=-1)(program)


def offset_chain(data):
    offset = pyro.sample("level", dist.Normal(0.0, 1.0))
    x = 0.0
    for t in pyro.markov(range(len(data))):
        x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x + offset, 0.7), obs=data[t])


@pytest.mark.parametrize(
    "options",
    [
        {"resampler": "independent_weighted"},
        {"filter": torchsmc.GuidedFilter, "proposal": "auto"},
        {"filter": torchsmc.AuxiliaryFilter},
    ],
    ids=["independent", "auto", "auxiliary"],
)
@pytest.mark.parametrize("program", [programs.feedback, programs.two_lags])
def test_other_filters_have_the_exact_evidence(program, options):
    found = estimates(marginalize(program, 40, **options), DATA)
    assert_unbiased(found, gaussian_posterior(program, DATA)[0])


def test_pmmh_traces_the_program_and_finds_the_posterior():
    kernel = PMMH(marginalize(offset_chain, 50, compile=True))
    mcmc = MCMC(kernel, num_samples=1200, warmup_steps=100, disable_progbar=True)
    mcmc.run(DATA + 1)
    stretches = mcmc.get_samples()["level"].view(40, -1).mean(1)
    assert_mean(stretches, gaussian_posterior(offset_chain, DATA + 1)[1]["level"])


def test_pmmh_traces_a_program_that_multiplies_a_parameter_by_a_covariate():
    def program(data):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        for t in pyro.markov(range(len(data))):
            x = pyro.sample(f"x_{t}", dist.Normal(slope * PANEL[t, 0], 1.0))
            pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=data[t])

    with warnings.catch_warnings():
        warnings.simplefilter("error", torchsmc.CompileWarning)
        PMMH(marginalize(program, 10, compile=True)).setup(10, DATA)


def test_svi_with_vectorised_particles_finds_the_posterior_mean():
    marginal = marginalize(offset_chain, 30, compile=True, gradient="pathwise")
    guide = autoguide.AutoNormal(marginal)
    loss = Trace_ELBO(num_particles=8, vectorize_particles=True, max_plate_nesting=0)
    svi = SVI(marginal, guide, pyro.optim.ClippedAdam({"lr": 0.2, "lrd": 0.97}), loss)
    for _ in range(100):
        svi.step(DATA + 2)
    exact = gaussian_posterior(offset_chain, DATA + 2)[1]["level"]
    assert abs(guide.median()["level"] - exact) < 0.15  # It starts 1.5 away.


def test_the_gradient_of_a_parameter_is_the_exact_one():
    site = hmm_sites(trace_of(copies_of(marginalize(programs.covariates, 200), 100), DATA, PANEL))
    gain = pyro.param("gain")
    (found,) = torch.autograd.grad(
        site["markov"]["fn"].log_prob(site["markov"]["value"]).mean(), gain.unconstrained()
    )
    evidence = []
    for value in (0.3, 0.5):  # The log evidence is quadratic in the gain.
        pyro.get_param_store()["gain"] = torch.tensor(value)
        evidence.append(gaussian_posterior(programs.covariates, DATA, PANEL)[0])
    torch.testing.assert_close(found, (evidence[1] - evidence[0]) / 0.2, rtol=0.1, atol=0)


def test_each_minibatch_has_its_own_scaled_evidence():
    marginal = marginalize(programs.tunes_together, 60)
    for rows in ([0, 1], [3, 0]):
        rows = torch.tensor(rows)
        with poutine.trace() as subsample:
            pyro.plate("tunes", 4, subsample=rows)
        chosen = poutine.replay(marginal, subsample.trace)
        found = estimates(chosen, TUNES, LENGTHS, 2) / 2
        assert_unbiased(
            found, enumerated_evidence(programs.tune_by_tune, TUNES[rows], LENGTHS[rows])
        )


def test_svi_trains_every_weight_of_a_deep_markov_model_while_it_anneals():
    model = programs.DeepMarkov()
    before = [x.detach().clone() for x in model.parameters()]
    svi = SVI(marginalize(model, 20), lambda *_: None, pyro.optim.Adam({"lr": 0.01}), Trace_ELBO())
    for annealing in (0.8, 0.9):
        svi.step(TUNES, LENGTHS, annealing)
    assert not any(map(torch.equal, before, model.parameters()))


@pytest.mark.parametrize("program", [programs.two_lags, programs.own_first_step])
def test_paths_and_filtered_states_have_the_exact_means(program):
    marginal = copies_of(marginalize(program, 200))
    smoothed = sample_states(marginal, {}, DATA)["markov"]
    exact = torch.stack([*gaussian_posterior(program, DATA)[1].values()])
    assert list(smoothed) == ["x"]
    assert_mean(smoothed["x"][0], exact, bias=0.01)
    filtered = filter_states(marginal, {}, DATA)["markov"]["x"][0]
    assert_mean(filtered[:, 3], gaussian_posterior(program, DATA[:4])[1]["x_3"], bias=0.01)


def test_states_have_their_sites_names_less_the_step():
    found = sample_states(
        marginalize(programs.tune_by_tune, 10), {}, TUNES[:2], LENGTHS[:2] * 0 + 6
    )
    assert {name: list(x) for name, x in found.items()} == {
        "markov": ["chord_0"],
        "markov_1": ["chord_1"],
    }
    draws = {"spread": GLOBALS["spread"][None]}
    path = sample_states(marginalize(programs.epidemic, 50), draws, torch.ones(6))["markov"]
    assert set(path) == {"infected", "cured", "well", "ill"}
    torch.testing.assert_close(path["well"], 95 - path["infected"].cumsum(-1))


def lagged_by_index(data, push):
    x = 0.0
    for t in pyro.markov(range(len(data))):
        last = data[t - 1] if t > 0 else 0.0
        x = pyro.sample(f"x_{t}", dist.Normal(0.5 * x + 0.8 * last + push[t] + 0.1 * t, 0.3))
        pyro.sample(f"y_{t}", dist.Normal(x, 0.4), obs=data[t])


def test_a_forecast_feeds_its_observations_back_and_reads_later_covariates():
    push = torch.linspace(-1, 1, STEPS + 3)
    marginal = marginalize(lagged_by_index, 100_000)
    future = forecast(marginal, {}, DATA, push, num_steps=3, num_samples=500)["markov"]
    x, y, exact = gaussian_posterior(lagged_by_index, DATA, push)[1]["x_6"], DATA[-1], []
    for t in range(STEPS, STEPS + 3):
        x = y = 0.5 * x + 0.8 * y + push[t] + 0.1 * t
        exact.append(y)
    assert_mean(future.observations["y"].T, torch.stack(exact), bias=0.02)
    assert_mean(future.states["x"].T, torch.stack(exact), bias=0.02)
    with pytest.raises(ValueError, match=r"line \d+ .* for step 10"):
        forecast(marginal, {}, DATA, push, num_steps=4, num_samples=1)


def test_a_forecast_updates_a_memory_with_each_simulated_observation():
    def program(data):
        weight, memory = pyro.param("weight", torch.tensor(0.9)), torch.tensor(0.0)
        for t, y in pyro.markov(enumerate(data)):
            y = pyro.sample(f"y_{t}", dist.Normal(memory, 1.0), obs=y)
            x = pyro.sample(f"x_{t}", dist.Normal(y, 1e-3))
            memory = pyro.deterministic(f"memory_{t}", 0.5 * memory + weight * x)

    future = forecast(marginalize(program, 5), {}, DATA, num_steps=2, num_samples=2000)["markov"]
    y, memory = future.observations["y"], future.states["memory"]
    torch.testing.assert_close(memory[1], 0.5 * memory[0] + 0.9 * y[1], atol=0.01, rtol=0)
    assert_mean((y[1] - memory[0]) ** 2, 1.0)


@pytest.mark.parametrize("name", ["held_notes", "tunes_together", "deep Markov"])
def test_a_forecast_has_a_batch_for_the_plate_around_the_loop(name):
    if name == "deep Markov":
        program, args, batch = programs.DeepMarkov(), (TUNES, LENGTHS), (4,)
    else:
        program, batch = getattr(programs, name), (4, 1)
        args = programs.DISCRETE[program]
    future = forecast(marginalize(program, 20), {}, *args, num_steps=2, num_samples=3)["markov"]
    assert future.observations["notes"].shape == (2, 3, *batch, 5)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_simulates_a_loop_without_data(parallel):
    draws = {"level": torch.full((1000 if parallel else 40,), 3.0)}
    found = Predictive(marginalize(offset_chain, 10), draws, parallel=parallel)([None] * 4)
    assert found["x"].shape == found["y"].shape == (len(draws["level"]), 4)
    assert_mean(found["y"] - found["x"], 3.0)
    assert_mean(found["x"][:, 1] ** 2, 0.25 * 1.25)


def test_predictive_draws_the_states_and_the_gaps_given_the_data():
    data = torch.cat([DATA, torch.tensor([torch.nan])])
    draws = {"level": torch.ones(1000)}
    found = Predictive(marginalize(offset_chain, 200), draws, parallel=True)(data)
    exact = gaussian_posterior(poutine.condition(offset_chain, {"level": torch.ones(())}), DATA)[1]
    assert_mean(found["x"][:, :STEPS], torch.stack([*exact.values()]), bias=0.01)
    assert_mean(found["y"][:, -1], 0.5 * exact["x_6"] + 1, bias=0.01)
    assert torch.equal(found["y"][0, :STEPS], DATA)


def test_a_missing_observation_that_is_fed_back_is_drawn():
    data = [None if t == 3 else y for t, y in enumerate(DATA)]
    evidence, means = gaussian_posterior(programs.feedback, data)
    marginal = marginalize(programs.feedback, 200)
    assert_unbiased(estimates(marginal, data), evidence)
    found = Predictive(marginal, num_samples=500, parallel=True)(data)
    assert_mean(found["y"][:, 3], means["y_3"], bias=0.01)


def test_data_may_come_from_poutine_condition():
    given = {f"y_{t}": y for t, y in enumerate(DATA)}
    program = poutine.condition(partial(programs.autoregression, [None] * STEPS), given)
    exact = gaussian_posterior(programs.autoregression, DATA)[0]
    assert_unbiased(estimates(marginalize(program, 200)), exact)


def test_a_marginal_program_can_be_pickled_after_a_call():
    marginal = marginalize(programs.autoregression, 10)
    trace_of(marginal, DATA)
    assert list(hmm_sites(trace_of(pickle.loads(pickle.dumps(marginal)), DATA))) == ["markov"]
