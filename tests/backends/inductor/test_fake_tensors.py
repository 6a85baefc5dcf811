"""CUDA without a GPU.

Fake tensors have a device and no values, so mixing devices or reading one back raises. A build of
PyTorch without CUDA cannot index fake CUDA tensors, and there the meta device stands in.
"""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

import torchsmc
from tests import exact, units
from torchsmc.models import ARCH, LinearGaussian, RangeBearing, Singer, StochasticVolatility
from torchsmc.tensors import weights


@pytest.fixture
def fake():
    if torch.version.cuda is None:
        yield torch.device("meta")
    else:
        with FakeTensorMode():
            yield torch.device("cuda:0")


def linear(device):
    eye = torch.eye(2, device=device)
    return LinearGaussian(eye, eye, torch.ones(3, 2, device=device), 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", [*exact.RESAMPLERS, torchsmc.IndependentResampler(True, 3)])
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_every_pair_stays_on_the_device(kind, resampler, fake):
    pf, y = kind(linear(fake), 40, resampler=resampler), torch.zeros(2, 5, 3, device=fake)
    result = pf.run(y, quantiles=[0.5], history=True, seed=0)
    state = pf.step(result.state, y[0])
    for tensor in (
        result.mean,
        result.quantiles,
        state.log_likelihood,
        state.sample(3),
        state.mean,
    ):
        assert tensor.device == fake


@pytest.mark.parametrize(
    "model", [StochasticVolatility(-1, 0.9, 0.2), ARCH(1, 0.1, 3), RangeBearing(), Singer()]
)
def test_a_model_of_plain_numbers_follows_y(model, fake):
    y = torch.zeros(2, *[2] * isinstance(model, RangeBearing), device=fake)
    assert torchsmc.BootstrapFilter(model, 10).log_likelihood(y).device == fake


@pytest.mark.slow
def test_the_rest_stays_on_the_device(fake):
    pf, y = torchsmc.BootstrapFilter(linear(fake), 10), torch.zeros(2, 3, device=fake)
    outputs = [pf.smooth(y, method=method).mean for method in ("genealogy", "backward", "mcmc")]
    outputs += pf.forecast(pf.init(y[0]), 2)
    outputs += [torchsmc.IslandFilter(pf, 3).run(y).mean, pf.model.kalman_smoother(y).mean]
    outputs.append(torchsmc.NestedFilter(pf.model, 4, 3).run(y).mean)
    outputs.append(torchsmc.ABCFilter(pf.model, 4, 0.3).run(y).mean)
    outputs.append(torchsmc.RegularizedFilter(pf.model, 4).run(y).mean)
    assert {tensor.device for tensor in outputs} == {fake}


@pytest.mark.parametrize("kind", [torchsmc.GuidedFilter, torchsmc.AuxiliaryFilter])
def test_the_automatic_proposal_stays_on_the_device(kind):
    """Autograd opens the device even of a fake CUDA tensor, so the meta device stands in."""
    pf = kind(RangeBearing().to("meta"), 4, proposal="auto")
    assert pf.run(torch.zeros(2, 2, device="meta")).mean.is_meta


@pytest.mark.slow
@pytest.mark.parametrize("taper", [None, [[1, 0.5, 0], [0, 0.5, 1]]])
def test_the_ensemble_stays_on_the_device(taper, fake):
    pf = torchsmc.EnsembleKalmanFilter(linear(fake), 6, 1.1, taper)
    y = torch.zeros(2, 5, 3, device=fake)
    result = pf.run(y, quantiles=[0.5], seed=0)
    outputs = [result.mean, pf.step(result.state, y[0]).log_likelihood]
    assert {tensor.device for tensor in (*outputs, *pf.forecast(result.state, 2))} == {fake}


@pytest.mark.slow
@pytest.mark.parametrize("resampler", [*exact.RESAMPLERS, torchsmc.IndependentResampler(True, 3)])
def test_the_block_filter_stays_on_the_device(resampler, fake):
    pf = torchsmc.BlockFilter(units.Counted(device=fake), 40, units.BLOCKS, resampler=resampler)
    y = torch.zeros(2, 3, 5, device=fake)
    result = pf.run(y, quantiles=[0.5], history=True, seed=0)
    state = pf.step(result.state, y[0])
    outputs = [result.block_ess, state.block_log_likelihood, state.ess, state.mean["level"]]
    assert {tensor.device for tensor in outputs} == {fake}


def test_a_read_from_the_device_is_caught(fake):
    model = exact.model_with(transition=lambda x, step: x + float(x.sum()))
    with pytest.raises((RuntimeError, torchsmc.ModelError)):
        torchsmc.BootstrapFilter(model, 10).run(torch.zeros(2, device=fake))


def test_the_running_sum_of_accelerators_is_exact():
    values = torch.rand(10_000).pow(30) * (torch.rand(10_000) < 0.5)
    values /= values.sum()
    running = weights.exact_running_sum(values)
    assert (running.diff() >= 0).all() and not running.diff()[values[1:] == 0].any()
    assert running[-1] == weights.exact_running_sum(values.flip(0))[-1]
    assert torch.allclose(running / running[-1], weights.weights_cdf(values), atol=1e-10)
