"""Rows that are idle for a unit cost nothing and change nothing."""

import math

import pytest
import torch
from torch.distributions import Normal, Poisson

from tests.times.processes import OrnsteinUhlenbeck, kalman, panel
from torchsmc import BootstrapFilter, IndependentResampler, StateSpaceModel, TimeSeries, smoothing
from torchsmc.resampling import ClassicalResampler, multinomial

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
both = pytest.mark.parametrize("compile", [False, True])


def explosive(factor):
    """The state overflows within 150 steps, unless observations hold it."""
    return StateSpaceModel.from_functions(
        lambda: Normal(0.0, 0.3),
        lambda x, step: Normal(factor * x, 0.3),
        lambda x, step: Poisson(x.exp()),
    )


COUNTS = torch.tensor([1.0, 0.0, 2.0])
PADDED = torch.cat([COUNTS, torch.full((150,), math.nan)])


@both
@pytest.mark.parametrize("gradient", ["pathwise", "auto"])
def test_trailing_nan_leaves_the_gradient_as_it_is(gradient, compile):
    def slope(y):
        factor = torch.full((50,), 2.0, requires_grad=True)
        pf = BootstrapFilter(explosive(factor), 100, compile=compile)
        pf.log_likelihood(y, gradient=gradient, seed=0).sum().backward()
        return factor.grad

    short, padded = slope(COUNTS), slope(PADDED)
    assert (padded.mean() - short.mean()).abs() < 4.8 * short.std() * (2 / 50) ** 0.5


@both
def test_a_smoother_predicts_through_trailing_nan(compile):
    pf = BootstrapFilter(explosive(2.0), 400, compile=compile)
    paths = pf.smooth(PADDED, num_paths=400, seed=0).paths
    particles = smoothing.smooth_marginals(pf, PADDED, seed=0).particles
    for x in (paths, particles):
        assert x[:3].isfinite().all()
        assert (x[3:6] - 2 * x[2:5]).std() == pytest.approx(0.3, abs=0.03)


def test_run_predicts_through_trailing_nan():
    variance = BootstrapFilter(explosive(2.0), 400).run(PADDED[:6], seed=0).variance
    assert (variance[3:] > 3 * variance[2:-1]).all()


@pytest.mark.parametrize("kind", [ClassicalResampler, IndependentResampler])
def test_substeps_do_not_repeat_the_resampling(kind):
    calls = []

    class Counting(kind):
        def resample(self, log_weights, move):
            calls.append(1)
            return super().resample(log_weights, move)

    resampler = Counting(multinomial) if kind is ClassicalResampler else Counting()
    pf = BootstrapFilter(
        OrnsteinUhlenbeck(torch.tensor(0.9)), 50, resampler=resampler, ess_threshold=1
    )
    pf.run(TimeSeries([0.3, 1.0, -0.5], max_dt=0.05), seed=0)
    assert len(calls) <= 4


@both
def test_a_resumed_run_takes_the_same_substeps(compile):
    pf = BootstrapFilter(OrnsteinUhlenbeck(torch.tensor(0.9)), 50, compile=compile)
    data = TimeSeries([0.3, 1.0, -0.5, 0.2], [0.0, 0.7, 2.0, 2.2], max_dt=0.3)
    state = pf.run(data[:2], seed=0).state
    assert torch.allclose(pf.run(data[2:], state=state).mean, pf.run(data, seed=0).mean[2:])


def test_a_prepared_filter_takes_other_minibatches():
    pf = BootstrapFilter(OrnsteinUhlenbeck(torch.tensor(0.9)), 4000, compile=True)
    data, exact = panel(0.3), kalman(torch.tensor(0.9), 0.3)[0]
    prepared = pf.prepare(data.select([0, 1]))
    for units in ([0, 1], [2, 1], [1], [0, 1, 2], [1, 0]):
        found = prepared.log_likelihood(y=data.select(units), seed=0)
        assert torch.allclose(found, exact[units].double(), atol=0.15)
