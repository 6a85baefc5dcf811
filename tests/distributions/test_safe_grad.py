"""Values that are never used reach neither a gradient nor a proposal."""

import math

import pytest
import torch
from torch.distributions import Independent, Normal, Poisson, StudentT

import torchsmc
from tests.exact import assert_mean, model_with, repeated
from torchsmc import BootstrapFilter, GuidedFilter
from torchsmc.models import LinearGaussian

NAN = math.nan
Y = torch.tensor([[NAN, 1.0], [2.0, 0.0], [NAN, NAN], [1.0, NAN]])
PADDED = 0.5 + 0.2 * Y
FILLED = PADDED.nan_to_num(3.0)

FILTERS = {
    "bootstrap": BootstrapFilter,
    "automatic": lambda *given, **more: GuidedFilter(*given, proposal="auto", **more),
}
SENSORS = {
    "mean": lambda b, x, u: Normal(b * x * u, 0.5),
    "scale": lambda b, x, u: Normal(x, b * u),
    "rate": lambda b, x, u: Poisson((x + b * u).exp()),
    "product": lambda b, x, u: StudentT(4.0, x + u[:, None] @ b[None], b),
}


def regression(name, b):
    def likelihood(x, step):
        return Independent(SENSORS[name](b, x[..., None], step.inputs), 1)

    return model_with(likelihood=likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", SENSORS)
@pytest.mark.parametrize("name", FILTERS)
def test_inputs_that_are_nan_where_y_is(name, sensor):
    b = torch.tensor(0.8, requires_grad=True)
    pf = FILTERS[name](regression(sensor, b), 50)
    found, truth = (pf.log_likelihood(Y, inputs=u, seed=0) for u in (PADDED, FILLED))
    assert torch.allclose(found, truth)
    assert torch.allclose(*(torch.autograd.grad(x, b)[0] for x in (found, truth)), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("sensor", ["mean", "rate"])
def test_the_compiled_proposal_ignores_unused_nan_inputs(sensor):
    pf = GuidedFilter(regression(sensor, 0.8), 50, proposal="auto", compile=True)
    assert torch.allclose(*(pf.run(Y, inputs=u, seed=0).mean for u in (PADDED, FILLED)))


def test_kalman_and_abc_ignore_unused_nan_inputs():
    class Regression(LinearGaussian):
        def observation(self, step):
            return b * step.inputs[:, None], torch.diag(step.inputs)

    b = torch.tensor(0.8, requires_grad=True)
    model = Regression(torch.eye(1), 1.0, 1.0, 1.0)
    found, truth = (model.kalman_filter(Y, inputs=u).log_likelihood for u in (PADDED, FILLED))
    assert found == truth and torch.autograd.grad(found, b) == torch.autograd.grad(truth, b)
    pf = torchsmc.ABCFilter(regression("mean", 0.8), 50, 1.0)
    assert torch.equal(*(pf.log_likelihood(Y, inputs=u, seed=0) for u in (PADDED, FILLED)))


@pytest.mark.parametrize("row", [0, 1])
def test_a_nan_that_is_used_is_an_error(row):
    inputs = PADDED.clone()
    inputs[row] = NAN
    with pytest.raises(torchsmc.ModelError, match=f"likelihood produced NaN at step {row}"):
        BootstrapFilter(regression("mean", 0.8), 50).run(Y, inputs=inputs)


@pytest.mark.parametrize("name", FILTERS)
def test_the_other_branch_of_where(name):
    b = torch.tensor(0.8, requires_grad=True)

    def gradient(root):
        model = model_with(likelihood=lambda x, step: Normal(torch.where(x > 0, root(x), x), 1.0))
        total = FILTERS[name](model, 50).log_likelihood(torch.tensor([0.3, -1.0, 0.8]), seed=0)
        return torch.autograd.grad(total, b)[0]

    truth = gradient(lambda x: b * x.abs().sqrt())
    assert torch.allclose(gradient(lambda x: b * x.sqrt()), truth, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_a_detection_limit_that_is_never_reached(compile):
    class Censored(Normal):
        def log_prob(self, value):
            return torch.where(value <= 0, self.cdf(0 * value).log(), super().log_prob(value))

    y = torch.tensor([0.7, 1.25, 1.5])
    model = model_with(likelihood=lambda x, step: Censored(x, 0.05))
    truth = LinearGaussian(0.8, 1.0, 1.0, 0.05**2).kalman_filter(y).log_likelihood
    pf = torchsmc.AuxiliaryFilter(model, 200, proposal="auto", compile=compile)
    errors = pf.log_likelihood(repeated(y, 50)) - truth
    assert errors.std() < 0.2
    assert_mean(errors.exp(), 1.0)
