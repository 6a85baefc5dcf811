"""Iterated filtering with an ensemble Kalman filter, against exact maxima."""

import pyro.distributions
import pytest
import torch
from torch.distributions import Independent, Normal, Uniform

import torchsmc
from tests import exact
from torchsmc import EnsembleKalmanFilter, learning

pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")


class Scatter(torchsmc.StateSpaceModel):
    """Each unit has a level, and all share a spread. The maximum is at the sample's moments."""

    def __init__(self, p):
        super().__init__()
        self.level, self.spread = p["level"], p["spread"]

    def initial(self):
        return Independent(Normal(torch.zeros(3), 1.0), 1)

    def transition(self, x, step):
        return self.level + self.spread[..., None] * torch.randn_like(x)

    def likelihood(self, x, step):
        return Independent(Normal(x, 0.5), 1)


@pytest.mark.slow
@pytest.mark.parametrize(("taper", "compile"), [(None, False), (torch.eye(3), True)])
def test_it_finds_each_unit_s_level_and_a_shared_spread(taper, compile):
    y = torch.tensor([-2.0, 0.0, 1.5]) + 1.2 * torch.randn(16, 3)
    y[0] = y[5, 1] = exact.NAN
    priors = {"level": Normal(torch.zeros(3), 2.0), "spread": Uniform(0.0, 5.0)}

    def build(p):
        return EnsembleKalmanFilter(Scatter(p), 400, localization=taper)

    def exactly(level, variance):
        terms = Normal(level, variance.sqrt()).log_prob(y.nan_to_num())
        return terms[~y.isnan()].sum()

    sizes = {"num_starts": 2, "num_iterations": 15, "num_replicates": 2}
    best = learning.iterated_filtering(priors, build, y, compile=compile, **sizes).best
    most = exactly(y.nanmean(0), (y - y.nanmean(0)).square().nanmean())
    assert exactly(best["level"], best["spread"] ** 2 + 0.25) > most - 1.5


@pytest.mark.slow
def test_members_for_which_the_model_fails_are_replaced():
    """A negative variance makes NaN. The series of a batch share the parameter."""

    def build(p):
        return EnsembleKalmanFilter(
            exact.model_with(
                transition=lambda x, step: 0 * x,
                initial=lambda: torch.tensor(0.0),
                likelihood=lambda x, step: Normal(x, p["variance"].sqrt(), validate_args=False),
            ),
            400,
        )

    y, sizes = torch.randn(15, 4), {"num_starts": 2, "num_iterations": 10, "num_replicates": 2}
    fit = learning.iterated_filtering({"variance": Normal(2.0, 3.0)}, build, y, **sizes)
    assert 0.75 < fit.best["variance"] / y.square().mean() < 1.33


def test_a_custom_update_is_rejected():
    class Own(torchsmc.BootstrapFilter):
        def recipe(self):
            return torchsmc.Recipe(super().recipe().propose, update=lambda _, x, logs: (x, logs))

    with pytest.raises(TypeError, match="cannot follow the update"):
        learning.iterated_filtering(
            {"pull": Normal(0.0, 1.0)}, lambda p: Own(exact.Level(p["pull"]), 10), exact.SERIES
        )


def test_a_masked_sensor_does_not_move_the_fit():
    class Broken(Scatter):
        def likelihood(self, x, step):
            return pyro.distributions.Normal(x, 0.5).mask(torch.arange(3) < 2).to_event(1)

    priors = {"level": Normal(torch.zeros(3), 2.0), "spread": Uniform(0.0, 5.0)}
    sizes = {"num_starts": 2, "num_iterations": 2, "num_replicates": 2, "compile": False}
    y, fits = torch.randn(4, 3), []
    for filler in (0.0, -99.0):
        y[:, 2] = filler
        fit = learning.iterated_filtering(
            priors, lambda p: EnsembleKalmanFilter(Broken(p), 30, 1.05), y, seed=0, **sizes
        )
        fits.append(fit.best)
    torch.testing.assert_close(*fits)
