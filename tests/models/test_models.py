"""The ready-made models and the Kalman filter."""

import math

import pytest
import torch
from statsmodels.datasets import nile
from torch.distributions import MultivariateNormal, Normal

import torchsmc
from tests import exact
from tests.exact import assert_mean, repeated
from torchsmc import models


def test_kalman_on_the_nile():
    model = models.LinearGaussian(1, 1469.1, 1, 15099, initial_covariance=1e7)
    result = model.kalman_filter(nile.load().data["volume"])
    assert result.log_likelihood.item() == pytest.approx(-641.5856, abs=1e-4)
    assert result.mean[-1].item() == pytest.approx(798.370, abs=1e-3)
    assert result.variance[-1].item() == pytest.approx(4032.16, abs=1e-2)


def test_kalman_agrees_with_one_large_gaussian():
    model, y, inputs = exact.skewed(torch.float64, gaps=True)
    steps = [torchsmc.Step(t, inputs[t]) for t in range(5)]
    shifts, noises = [model.initial_mean], [model.initial_covariance]
    recursion = torch.eye(10, dtype=torch.float64)
    for step in steps[1:]:
        motion, noise, shift = model.dynamics(step)
        recursion[2 * step.t : 2 * step.t + 2, 2 * step.t - 2 : 2 * step.t] = -motion
        shifts.append(shift)
        noises.append(noise)
    spread, seen = recursion.inverse(), ~y.flatten().isnan()
    mean, prior = spread @ torch.cat(shifts), spread @ torch.block_diag(*noises) @ spread.T
    sensors, errors = (
        torch.block_diag(*p) for p in zip(*map(model.observation, steps), strict=True)
    )
    sensors, errors, y_seen = sensors[seen], errors[seen][:, seen], y.flatten()[seen]
    marginal = MultivariateNormal(sensors @ mean, sensors @ prior @ sensors.T + errors)
    gain = prior @ sensors.T @ marginal.precision_matrix

    smoothed = model.kalman_smoother(y, inputs=inputs)
    assert torch.allclose(smoothed.log_likelihood, marginal.log_prob(y_seen))
    assert torch.allclose(smoothed.mean.flatten(), mean + gain @ (y_seen - marginal.mean))
    assert torch.allclose(smoothed.variance.flatten(), (prior - gain @ sensors @ prior).diagonal())
    assert torch.allclose(model.kalman_filter(y, inputs=inputs).mean[-1], smoothed.mean[-1])


def by_quadrature(model, y, reach):
    grid = torch.linspace(-reach, reach, 1500, dtype=torch.float64)
    spacing, step = grid[1] - grid[0], torchsmc.Step(1)
    moves = model.transition(grid[:, None], step).log_prob(grid).exp() * spacing
    mass = model.initial().log_prob(grid).exp() * spacing
    for t, value in enumerate(y):
        mass = (mass @ moves if t else mass) * model.likelihood(grid, step).log_prob(value).exp()
    return mass.sum()


class Growth(models.GaussianTransitionModel):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(2 * x.sin(), 0.7 + x.cos() ** 2)

    def observation(self, step):
        return 0.8, 0.9, 0.3


@pytest.mark.parametrize(
    ("model", "kinds"),
    [
        (models.ARCH(3, 0.75, 1), exact.FILTERS),
        (Growth(), exact.FILTERS),
        (models.StochasticVolatility(0.3, 0.9, 0.4), exact.FILTERS[:1]),
    ],
)
def test_nonlinear_models_against_quadrature(model, kinds):
    y = exact.SERIES.double()
    for kind in kinds:
        totals = kind(model, 20).log_likelihood(repeated(y, 3000))
        assert_mean(totals.exp() / by_quadrature(model, y, 15), 1.0)


def test_the_derived_methods_obey_bayes_rule():
    class Swirl(models.GaussianTransitionModel):
        def initial(self):
            return MultivariateNormal(torch.zeros(2), torch.eye(2))

        def transition(self, x, step):
            return MultivariateNormal(
                x.flip(-1).sin(), torch.eye(2) + x[..., None] * x[..., None, :]
            )

        def observation(self, step):
            return torch.tensor([[1.0, -0.5]]), 0.3

    model, (x, new), y, step = Swirl(), torch.randn(2, 7, 2), torch.ones(1), torchsmc.Step(1)
    forwards = model.transition(x, step).log_prob(new) + model.likelihood(new, step).log_prob(y)
    backwards = model.predictive(x, step).log_prob(y) + model.optimal_proposal(x, y, step).log_prob(
        new
    )
    assert torch.allclose(forwards, backwards, atol=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda p: models.StochasticVolatility(-1, p, 0.2),
        lambda p: models.ARCH(1, 0.1, p),
        lambda p: models.LinearGaussian(p, 1, 1, 1),
        lambda p: models.RangeBearing(p, 2.0, 0.05),
        lambda p: models.RangeBearing(1.0, p, 0.05),
        lambda p: models.Singer(drag=p),
    ],
)
def test_a_parameter_may_be_a_number_a_batch_or_learnt(make):
    y = make(0.5).simulate(4)[1]
    batched = torchsmc.BootstrapFilter(make(torch.tensor([0.4, 0.5, 0.6])), 19).log_likelihood(y)
    assert batched.shape == (3,)
    model = make(torch.nn.Parameter(torch.tensor(0.5))).double()
    torchsmc.BootstrapFilter(model, 19).log_likelihood(y).backward()
    (parameter,) = model.parameters()
    assert parameter.grad.dtype == torch.float64 and parameter.grad.abs() > 0


def test_range_and_bearing():
    model, x = models.RangeBearing(2.0, 1.0, 0.1), torch.tensor([-50.0, 1, 0.01, 2])
    block = 2 * torch.tensor([[1 / 3, 1 / 2], [1 / 2, 1]])
    motion = model.transition(x, None)
    assert torch.allclose(motion.covariance_matrix, torch.block_diag(block, block))
    assert motion.mean.tolist() == pytest.approx([-49, 1, 2.01, 2])
    across = model.likelihood(x, None).log_prob(torch.tensor([50.0, 0.01 - math.pi]))
    assert across == pytest.approx(-math.log(2 * math.pi * 0.1) - 0.5 * 0.102**2, abs=1e-3)


def test_singer():
    position, speed, acceleration = (
        models.Singer(0.2, 2.0, dt=0.5).simulate(2, (20_000,))[0].unbind(-1)
    )
    assert_mean(acceleration[1] != acceleration[0], 0.2)
    assert_mean(acceleration.diff(dim=0)[0] ** 2, 0.8)
    assert torch.allclose(speed[1], 0.95 * speed[0] + 0.5 * acceleration[1], atol=1e-5)
    assert torch.allclose(position[1], position[0] + 0.5 * speed[1], atol=1e-5)


def test_singer_that_always_manoeuvres_is_linear():
    push = torch.tensor([[1.0], [1.0], [1.0]])
    motion = torch.tensor([[1, 0.9, 1], [0, 0.9, 1], [0, 0, 1]])
    linear = models.LinearGaussian(
        motion, push @ push.T + 1e-5 * torch.eye(3), torch.eye(3)[:1], 4.0
    )
    y = exact.SERIES[:4]
    totals = torchsmc.BootstrapFilter(models.Singer(1.0, 1.0, 2.0), 50).log_likelihood(
        repeated(y, 2000)
    )
    assert_mean((totals - linear.kalman_filter(y[:, None]).log_likelihood).exp(), 1.0)
