"""States with zero variance, under the filters and smoothers, against the Kalman filter."""

import pyro.distributions as dist
import pytest
import torch

import torchsmc
from tests.exact import assert_mean, model_with, repeated
from torchsmc import AuxiliaryFilter, BootstrapFilter, GuidedFilter, smoothing
from torchsmc.models import LinearGaussian

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
both_paths = pytest.mark.parametrize("compile", [False, True])

Y = torch.tensor([0.1, 0.6, 1.3, 0.9, -0.2])
INTERVALS = torch.tensor([1.0, 0.0, 1.0, 0.0, 0.5])


class Uneven(LinearGaussian):
    def __init__(self, pull=0.9, sensor=1.0):
        super().__init__(pull, 1.0, sensor, 1.0)

    def dynamics(self, step):
        return self.transition_matrix, step.inputs, 0.3


def walk(family, pull=0.9):
    return model_with(transition=lambda x, step: family(pull * x + 0.3, step.inputs.sqrt()))


def assert_unbiased(pf, truth, y=Y):
    assert_mean((pf.log_likelihood(repeated(y, 300), inputs=INTERVALS) - truth).exp(), 1.0)


FILTERS = {
    "bootstrap": BootstrapFilter,
    "guided": GuidedFilter,
    "adapted": torchsmc.FullyAdaptedFilter,
    "automatic": lambda *given, **more: GuidedFilter(*given, proposal="auto", **more),
    "auxiliary": lambda *given, **more: AuxiliaryFilter(*given, proposal="auto", **more),
}


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("name", FILTERS)
def test_intervals_of_zero(name, compile):
    truth = Uneven().kalman_filter(Y, inputs=INTERVALS).log_likelihood
    assert_unbiased(FILTERS[name](Uneven(), 30, compile=compile), truth)


@pytest.mark.parametrize("name", ["bootstrap", "guided", "automatic"])
def test_intervals_of_zero_for_a_vector(name):
    model = Uneven(torch.tensor([[0.9, 0.2], [0.0, 0.7]]), torch.tensor([[1.0, 0.5]]))
    truth = model.kalman_filter(Y[:, None], inputs=INTERVALS).log_likelihood
    assert_unbiased(FILTERS[name](model, 30), truth, Y[:, None])


@pytest.mark.parametrize(
    "family",
    [
        lambda mean, scale: dist.StudentT(4.0, mean, scale),
        lambda mean, scale: dist.Uniform(mean - scale, mean + scale),
        lambda mean, scale: dist.LogNormal(mean.tanh(), scale),
        lambda mean, scale: dist.MixtureSameFamily(
            dist.Categorical(torch.tensor([0.5, 0.5])),
            dist.Normal(mean[..., None], scale * torch.tensor([0.0, 1.0])),
        ),
    ],
)
def test_other_families_under_the_automatic_proposal(family):
    truth = BootstrapFilter(walk(family), 400_000).log_likelihood(Y, inputs=INTERVALS)
    assert_unbiased(FILTERS["automatic"](walk(family), 30), truth)


@pytest.mark.parametrize("name", ["bootstrap", "automatic"])
def test_the_gradient_passes_over_an_interval_of_zero(name):
    pull = torch.full((100,), 0.9, requires_grad=True)
    (truth,) = torch.autograd.grad(
        Uneven(pull).kalman_filter(Y, inputs=INTERVALS).log_likelihood[0], pull
    )
    FILTERS[name](walk(dist.Normal, pull), 500).log_likelihood(Y, inputs=INTERVALS).sum().backward()
    assert_mean(pull.grad, truth[0], bias=0.005)


@pytest.mark.parametrize("name", ["bootstrap", "automatic"])
@pytest.mark.parametrize("root", [torch.sqrt, lambda x: x**0.5])
def test_the_gradient_of_a_variance_times_an_interval_of_zero(name, root):
    variance = torch.ones(100, requires_grad=True)
    exact = Uneven().kalman_filter(Y, inputs=variance[0] * INTERVALS).log_likelihood
    (truth,) = torch.autograd.grad(exact, variance)
    model = model_with(
        transition=lambda x, step: dist.Normal(0.9 * x + 0.3, root(variance * step.inputs))
    )
    FILTERS[name](model, 500).log_likelihood(Y, inputs=INTERVALS).sum().backward()
    assert_mean(variance.grad, truth[0], bias=0.005)


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("method", ["backward", "mcmc", "marginals"])
def test_smoothing_over_intervals_of_zero(method, compile):
    pf, y = BootstrapFilter(walk(dist.Normal), 200, compile=compile), repeated(Y, 40)
    if method == "marginals":
        found = smoothing.smooth_marginals(pf, y, inputs=INTERVALS)
    else:
        found = pf.smooth(y, inputs=INTERVALS, method=method, num_paths=50)
        assert torch.allclose(found.paths[1], 0.9 * found.paths[0] + 0.3, atol=1e-5)
    assert_mean(found.mean.T, Uneven().kalman_smoother(Y, inputs=INTERVALS).mean, bias=0.005)


def lagged():
    def transition(x, step):
        return {"z": dist.Normal(0.9 * x["z"], 1.0), "old": dist.Delta(x["z"])}

    return model_with(
        initial=lambda: {"z": dist.Normal(0.0, 1.0), "old": dist.Delta(torch.tensor(0.0))},
        transition=transition,
        likelihood=lambda x, step: dist.Normal(x["z"], 1.0),
    )


@both_paths
def test_a_part_kept_by_delta(compile):
    truth = LinearGaussian(0.9, 1.0, 1.0, 1.0).kalman_smoother(Y)
    pf = GuidedFilter(lagged(), 100, proposal="auto", compile=compile)
    found = pf.smooth(repeated(Y, 60), num_paths=50)
    assert_mean((found.log_likelihood - truth.log_likelihood).exp(), 1.0)
    assert_mean(found.mean["old"][1:].T, truth.mean[:-1], bias=0.01)


@pytest.mark.parametrize("name", ["bootstrap", "automatic"])
def test_a_negative_scale_is_still_an_error(name):
    model = model_with(transition=lambda x, step: dist.Normal(x, step.inputs - 0.1))
    with pytest.raises(torchsmc.ModelError, match="scale"):
        FILTERS[name](model, 30).run(Y, inputs=INTERVALS)
