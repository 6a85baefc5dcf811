"""An eager step on a CPU skips the work of checks that pass, and must give the same results."""

import gc
import weakref

import pyro
import pytest
import torch
from pyro.distributions import Delta
from torch.distributions import Independent, Normal

import torchsmc
from torchsmc.resampling import ClassicalResampler, systematic
from torchsmc.tensors.checks import has_nan
from torchsmc.tensors.particles import gather_particles

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")

Y = torch.arange(48.0).sin().view(6, 4, 2)


def normal(mean, scale):
    return Independent(Normal(mean, scale), 1)


class Lagged(torchsmc.StateSpaceModel):
    """An autoregression with a deterministic copy of its last value. The inputs scale its noise."""

    def __init__(self):
        super().__init__()
        self.pull = torch.nn.Parameter(torch.tensor(0.7))

    def initial(self):
        return {"now": normal(torch.zeros(2), 1.0), "lag": Delta(torch.zeros(2), event_dim=1)}

    def transition(self, x, step):
        lag = self.pull * x["now"]
        return {"now": normal(lag, step.inputs), "lag": Delta(lag, event_dim=1)}

    def proposal(self, x, y, step):
        lag = self.pull * x["now"]
        now = normal(lag + 0.1 * step.inputs * y, step.inputs)
        return {"now": now, "lag": Delta(lag, event_dim=1)}

    def likelihood(self, x, step):
        return normal(x["now"] + 0.2 * x["lag"], 2.0)


class Opaque(ClassicalResampler):
    def resample(self, log_weights, move):
        return super().resample(log_weights, move)


def value_and_gradient(pf, inputs):
    total = pf.log_likelihood(Y, inputs=inputs, seed=0, gradient="variational")
    return total, torch.autograd.grad(total.sum(), pf.model.pull)[0]


def test_the_variational_gradient_is_the_same_for_a_resampler_of_the_user():
    # With three particles, resampling often leaves a series as it was.
    filters = [
        torchsmc.GuidedFilter(Lagged(), 3, ess_threshold=1.0, resampler=resampler)
        for resampler in ("systematic", Opaque(systematic))
    ]
    torch.testing.assert_close(*(value_and_gradient(pf, torch.ones(6)) for pf in filters))


def test_reading_values_changes_neither_the_estimate_nor_its_gradient(monkeypatch):
    pf = torchsmc.GuidedFilter(Lagged(), 8, ess_threshold=1.0)
    scales = torch.tensor([1.0, 1.0, 0.5, 0.0, 1.0, 0.0])
    lean = value_and_gradient(pf, scales)
    monkeypatch.setattr("torchsmc.model.deferred_checks.is_host", lambda device: False)
    torch.testing.assert_close(lean, value_and_gradient(pf, scales))


@pytest.mark.parametrize("size", [3, 10_000])
def test_has_nan_tells_nan_from_infinity(size):
    values = torch.zeros(size)
    values[:2] = torch.tensor([torch.inf, -torch.inf])
    assert not has_nan(values)
    values[-1] = torch.nan
    assert has_nan(values)


def test_wide_particles_are_gathered_within_their_own_batch_element():
    x = torch.randn(40, 2, 3, 10, 9)
    indices = torch.randint(40, (5, 7, 2, 3))
    expected = x[indices, torch.arange(2)[:, None], torch.arange(3)]
    assert gather_particles(x, indices, batch_dims=2).equal(expected)


def test_a_run_frees_its_particles_without_the_garbage_collector():
    drawn = []

    def transition(x, step):
        new = pyro.sample("x", pyro.distributions.Normal(x, 1.0))
        if len(new.shape) == 1 and len(new) == 50:
            drawn.append(weakref.ref(new))
        return new

    model = torchsmc.StateSpaceModel.from_functions(
        lambda: Normal(0.0, 1.0), transition, lambda x, step: Normal(x, 1.0)
    )
    gc.disable()
    try:
        torchsmc.BootstrapFilter(model, 50).log_likelihood(Y[:, 0, 0])
        assert [reference() for reference in drawn] == [None] * 5
    finally:
        gc.enable()
