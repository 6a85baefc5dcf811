"""Circular summaries, the covariance of each step, and the quantiles of smoothers."""

import math

import pytest
import torch
from torch.distributions import Independent, Normal, VonMises

import torchsmc
from tests import exact
from torchsmc import BootstrapFilter, smoothing

HEADING = exact.model_with(
    initial=lambda: VonMises(torch.tensor(3.1), 100.0),
    transition=lambda x, step: VonMises(x, 200.0),
    likelihood=lambda x, step: VonMises(x, 50.0),
)
Y = torch.tensor([3.13, -3.1, 3.05, -3.12, 3.14])
# At these concentrations the model is nearly this linear one, once the angles are unwrapped.
FLAT = torchsmc.models.LinearGaussian(1.0, 1 / 200, 1.0, 1 / 50, 3.1, 1 / 100)


class Pose(torchsmc.StateSpaceModel):
    """A position, and a heading in degrees."""

    def initial(self):
        return Independent(Normal(torch.tensor([500.0, 0.0]), 5.0), 1)

    def transition(self, x, step):
        return torch.stack([x[..., 0], x[..., 1] % 360], -1) + 0.01 * torch.randn_like(x)

    def likelihood(self, x, step):
        return Normal(0 * x[..., 0], 1.0)

    def state_periods(self):
        return [0, 360]


def assert_near(angles, expected, within=0.02):
    assert ((angles - expected + math.pi) % (2 * math.pi) - math.pi).abs().max() < within


def test_a_heading_near_pi():
    pf, truth = BootstrapFilter(HEADING, 5000), FLAT.kalman_filter(Y % (2 * math.pi))
    result = pf.run(Y, quantiles=[0.1587, 0.8413], covariance=True)
    assert_near(result.mean, truth.mean)
    assert torch.allclose(result.variance, truth.variance, rtol=0.2)
    assert torch.allclose(result.covariance, result.variance)
    assert torch.allclose(result.quantiles.diff()[:, 0], 2 * truth.variance.sqrt(), rtol=0.15)
    state = torchsmc.FilterState.from_state_dict(result.state.state_dict())
    assert_near(state.mean, truth.mean[-1])
    future = pf.forecast(state, 2).to_frame()
    assert_near(
        torch.tensor(future[["state.mean", "observation.mean"]].values), truth.mean[-1], 0.05
    )


def test_smoothers_and_plots_of_a_heading():
    pf, truth = BootstrapFilter(HEADING, 1500), FLAT.kalman_smoother(Y % (2 * math.pi))
    for result in (pf.smooth(Y, num_paths=1000), smoothing.smooth_marginals(pf, Y)):
        assert_near(result.mean, truth.mean)
        assert_near(result.quantile(0.5), truth.mean)
        assert torch.allclose(result.variance, truth.variance, rtol=0.3)
    assert_near(smoothing.FixedLagSmoother(pf, 4).run(Y), truth.mean)
    line = torchsmc.plot.estimates(pf.run(Y), Y).lines[-1].get_ydata()
    assert line.max() - line.min() < 0.3


def test_declared_periods_apply_to_their_coordinates_alone():
    result = BootstrapFilter(Pose(), 4000).run(torch.zeros(3))
    position, heading = result.mean[-1]
    assert abs(position - 500) < 1 and min(heading % 360, -heading % 360) < 1
    assert torch.allclose(result.variance[-1], torch.tensor(25.0), rtol=0.15)


@pytest.mark.parametrize("periods", [[1, 2, 3], -1.0, "turn"])
def test_bad_periods_are_refused(periods):
    model = type("Bad", (Pose,), {"state_periods": lambda self: periods})()
    with pytest.raises(torchsmc.ModelError, match="state_periods"):
        BootstrapFilter(model, 5).run([0.0])


def test_the_covariance_of_each_step_matches_kalman():
    model, y, inputs = exact.skewed()
    result = BootstrapFilter(model, 3000).run(exact.repeated(y, 40), inputs=inputs, covariance=True)
    truth = model.kalman_filter(y, inputs=inputs).covariance
    exact.assert_mean(result.covariance.transpose(0, 1), truth, bias=2e-3)


def test_the_quantiles_of_smoothers_match_kalman():
    model = exact.Level().linear()
    pf, truth = BootstrapFilter(model, 2000), model.kalman_smoother(exact.SERIES)
    expected = truth.mean[:, None] + truth.variance.sqrt()[:, None] * torch.tensor([-1.0, 1.0])
    for result in (
        pf.smooth(exact.SERIES, num_paths=2000),
        smoothing.smooth_marginals(pf, exact.SERIES),
    ):
        assert torch.allclose(result.quantile([0.1587, 0.8413]), expected, atol=0.15)
