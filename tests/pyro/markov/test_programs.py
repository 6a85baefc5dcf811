"""`marginalize` gives the evidence of programs as they are written, at the first call and later."""

import warnings

import pyro
import pytest
import torch
from pyro import poutine

from tests.pyro.markov import programs
from tests.pyro.markov.oracles import (
    assert_unbiased,
    enumerated_evidence,
    estimates,
    gaussian_posterior,
    hmm_sites,
    trace_of,
)
from torchsmc import CompileWarning
from torchsmc.pyro import marginalize
from torchsmc.pyro.hmm import filter_arguments

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def no_parameters():
    pyro.clear_param_store()


def name_of(program):
    return program.__name__


@pytest.mark.parametrize("program", programs.GAUSSIAN, ids=name_of)
def test_a_gaussian_program_has_its_exact_evidence_on_new_data(program):
    first = programs.GAUSSIAN[program]
    second = [0.8 * x.flip(0) for x in first]
    marginal = marginalize(program, 200)
    trace_of(marginal, *first)
    assert_unbiased(estimates(marginal, *second), gaussian_posterior(program, *second)[0])


@pytest.mark.parametrize("program", programs.DISCRETE, ids=name_of)
def test_a_hidden_markov_model_has_the_evidence_that_enumeration_gives(program):
    tunes, *lengths = programs.DISCRETE[program]
    marginal = marginalize(program, 100)
    trace_of(marginal, tunes, *lengths)
    second = (1 - tunes, *(x.flip(0) for x in lengths))
    unpadded = programs.tune_by_tune if lengths else program  # Enumeration counts masked states.
    exact = enumerated_evidence(unpadded, *second)
    assert_unbiased(estimates(marginal, *second), exact)


COMPILED = ["deep Markov", "GRU cell", "epidemic", "transformed"]
OTHERS = {x.__name__: y for x, y in (programs.GAUSSIAN | programs.DISCRETE).items()}


@pytest.mark.parametrize(
    ("name", "compile"),
    [(name, False) for name in programs.NONLINEAR]
    + [
        (name, True)
        for name in (*COMPILED, "covariates", "two_lags", "vectors", "tunes_together", "held_notes")
    ],
)
def test_the_weight_of_one_particle_is_pyros_density_of_the_data_on_its_path(name, compile):
    in_table = name in programs.NONLINEAR
    program, args = (
        programs.NONLINEAR[name]() if in_table else (getattr(programs, name), OTHERS[name])
    )
    marginal = marginalize(program, 1, compile=compile)
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompileWarning)
        trace_of(marginal, *args)
        site = hmm_sites(trace_of(marginal, *args))["markov"]
        y, inputs = filter_arguments(site["fn"], site["value"])
        result = site["fn"].pf.run(y, inputs=inputs, history=True)
    prior = trace_of(program, *args)
    first = 1 if name == "deep Markov" else 0
    path = {
        full: x[t, 0].reshape(prior.nodes[full]["value"].shape)
        for part, x in result.particles.items()
        for t in range(programs.STEPS)
        if (full := f"{part}_{t + first}") in prior.stochastic_nodes
    }
    trace = trace_of(poutine.condition(program, path), *args)
    data = set(prior.observation_nodes) - {"spread"}
    expected = trace.log_prob_sum(lambda name, _: name in data)
    torch.testing.assert_close(result.log_likelihood.sum().float(), expected, rtol=1e-4, atol=1e-3)
