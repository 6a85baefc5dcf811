"""A prepared filter whose steps go to Inductor traces and builds them once."""

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests import exact
from tests.device.accelerator import DEVICE
from torchsmc import BootstrapFilter, CompileWarning, ModelError
from torchsmc.compiler.trace import validate
from torchsmc.models import LinearGaussian

Y = exact.SERIES[:3].to(DEVICE)


@pytest.fixture
def traces(monkeypatch):
    """A list with an entry for each trace of a step."""
    made, trace = [], validate.trace
    monkeypatch.setattr(validate, "trace", lambda *args: made.append(None) or trace(*args))
    return made


def linear(parameters, **options):
    """Its constants come from a write in place, a product and a Cholesky factor."""
    matrix = 0.5 * torch.eye(2, device=DEVICE)
    matrix[0, 1] = parameters["coupling"]
    noise = parameters["scales"].diag_embed() + 0.1
    model = LinearGaussian(matrix, noise, torch.ones(1, 2, device=DEVICE), 1.0)
    return BootstrapFilter(model, 12, compile=True, **options)


def parameters_at(value, requires_grad=False):
    given = {"coupling": value, "scales": [1 + value, 2 - value]}
    return {
        k: torch.tensor(x, device=DEVICE, requires_grad=requires_grad) for k, x in given.items()
    }


def test_only_the_calls_that_check_the_model_trace_it_again(traces, replayed):
    prepared, by_call = torchsmc.prepare(linear, parameters_at(0.1), Y[:, None]), []
    for call in range(1, 8):
        traces.clear()
        found = prepared.run(parameters_at(call / 10), seed=0)
        by_call.append(bool(traces))
    assert by_call == [True, True, False, True, False, False, False] and len(replayed) == 1
    assert found.mean.equal(linear(parameters_at(0.7)).run(Y[:, None], seed=0).mean)


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_each_kind_of_gradient_reaches_new_parameters(resampler):
    def build(parameters):
        return linear(parameters, resampler=resampler, ess_threshold=1)

    prepared = torchsmc.prepare(build, parameters_at(0.1, True), Y[:, None])
    for gradient in ("variational", "pathwise"):
        given = parameters_at(0.4, True)
        totals = (
            prepared.log_likelihood(given, gradient=gradient, seed=0),
            build(given).log_likelihood(Y[:, None], gradient=gradient, seed=0),
        )
        torch.testing.assert_close(*(torch.autograd.grad(x, [*given.values()]) for x in totals))


def test_each_request_has_its_own_program():
    pf = BootstrapFilter(exact.Level(), 12, compile=True)
    prepared = pf.prepare(Y)
    for level in (0.1, 0.9):
        options = {"quantiles": [level], "seed": 0}
        assert prepared.run(**options).quantiles.equal(pf.run(Y, **options).quantiles)


def test_a_buffer_that_changes_in_place_is_followed():
    model = torchsmc.models.StochasticVolatility(-1.0, torch.tensor(0.9), 0.4).to(DEVICE)
    pf = BootstrapFilter(model, 12, compile=True)
    prepared = pf.prepare(Y)
    prepared.log_likelihood()
    model.phi.fill_(0.2)
    assert prepared.log_likelihood(seed=0).equal(pf.log_likelihood(Y, seed=0))


def test_a_number_that_changes_behind_its_back_is_an_error():
    settings = {"noise": 1.0}
    model = exact.model_with(transition=lambda x, step: Normal(x, settings["noise"]))
    prepared = BootstrapFilter(model, 12, compile=True).prepare(Y)
    prepared.log_likelihood()
    settings["noise"] = 2.0
    with pytest.raises(ModelError, match="has changed since"):
        prepared.log_likelihood()


@pytest.mark.parametrize("use", [float, lambda pull: pull + 0 * torch.rand_like(pull)])
def test_a_build_that_reads_or_draws_is_traced_at_each_call(use):
    def build(parameters):
        return BootstrapFilter(exact.Level(use(parameters["pull"])), 12, compile=True)

    first, second = ({"pull": torch.tensor(pull, device=DEVICE)} for pull in (0.2, 0.9))
    with pytest.warns(CompileWarning, match="traced at each call"):
        prepared = torchsmc.prepare(build, first, Y)
        prepared.log_likelihood(first)
    assert prepared.log_likelihood(second, seed=0).equal(build(second).log_likelihood(Y, seed=0))
