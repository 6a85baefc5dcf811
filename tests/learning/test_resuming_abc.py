"""Resuming a fit whose observations can only be simulated."""

import pytest
import torch
from torch.distributions import Normal, Uniform

from tests.exact import SERIES
from torchsmc import ABCFilter, StateSpaceModel, learning


def fit(y, noise=1.0, sensor=1.0, bandwidth=1.0, **options):
    def build(parameters):
        model = StateSpaceModel.from_functions(
            lambda: Normal(0.0, 1.0),
            lambda x, step: Normal(parameters["a"] * x, noise),
            lambda x, step: x + sensor * torch.randn_like(x),
        )
        return ABCFilter(model, 100, bandwidth)

    return learning.smc2({"a": Uniform(0.0, 1.0)}, build, y, num_samples=30, **options)


@pytest.mark.filterwarnings("error:build may make another model")
def test_a_changed_transition_kernel_or_sensor_is_noticed():
    earlier = fit(SERIES[:3], seed=0)
    assert len(fit(SERIES[:4], resume=earlier).mean["a"]) == 4
    with pytest.raises(ValueError, match="transition gives other"):
        fit(SERIES[:4], noise=1.1, resume=earlier)
    with pytest.raises(ValueError, match="the ABC kernel gives other"):
        fit(SERIES[:4], bandwidth=1.1, resume=earlier)
    with pytest.warns(UserWarning, match="likelihood gives other draws"):
        fit(SERIES[:4], sensor=1.1, resume=earlier)
