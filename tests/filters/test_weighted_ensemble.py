"""An ensemble whose members are weighted by an `obs=` in the transition."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from torchsmc import DegeneracyWarning, EnsembleKalmanFilter, StateSpaceModel


def run(sensor_scale, compile=False):
    def transition(x, step):
        new = pyro.sample("x", dist.Normal(0.8 * x, 1.0))
        pyro.sample("side", dist.Normal(new, sensor_scale), obs=torch.tensor(0.0))
        return new

    model = StateSpaceModel.from_functions(
        lambda: dist.Normal(0.0, 1.0), transition, lambda x, step: dist.Normal(x, 1.0)
    )
    EnsembleKalmanFilter(model, 100, compile=compile).run(torch.zeros(20), seed=0)


@pytest.mark.parametrize("compile", [False, True])
def test_weights_that_degenerate_are_warned_of(compile):
    with pytest.warns(DegeneracyWarning, match="never resampled"):
        run(0.5, compile)


def test_nearly_equal_weights_are_not_warned_of():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(10.0)
    assert not caught
