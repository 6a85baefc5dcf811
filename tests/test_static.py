"""The static estimators."""

import math

import pytest
import torch
from torch.distributions import Exponential, Normal

import torchsmc
from tests.exact import RESAMPLERS, assert_mean
from torchsmc import importance_resample


def target(x):
    """5 N(1, 1/2)."""
    return math.log(5 / math.pi**0.5) - (x - 1) ** 2


@pytest.mark.parametrize("resampler", [None, *RESAMPLERS])
def test_the_constant_and_the_mean(resampler, device):
    proposal = Normal(torch.zeros(5000, device=device), 2.0)
    size, bias = (100, 0.02) if resampler == "independent" else (9, 0.0)
    sample = importance_resample(target, proposal, 6, size, resampler=resampler)
    assert sample.particles.shape == (6 if resampler else size, 5000)
    assert_mean(sample.log_normalizer.exp(), 5.0)
    assert_mean(sample.log_normalizer.exp() * (sample.mean - 1), 0.0, bias)


def test_a_dict_proposal_and_a_bounded_target():
    def log_density(x):
        return target(x["a"]) + torch.where(x["b"] < 1, 0.0, -math.inf)

    proposal = {"a": Normal(0.0, 2.0), "b": Exponential(1.0)}
    first, second = (
        importance_resample(log_density, proposal, 2000, 200, seed=1) for _ in range(2)
    )
    assert torch.equal(first.particles["b"], second.particles["b"])
    assert_mean(first.particles["b"], 0.5, bias=0.01)


@pytest.mark.parametrize("resampler", [None, "systematic", "independent"])
def test_errors_are_reported(resampler):
    with pytest.raises(torchsmc.ModelError, match="NaN"):
        importance_resample(torch.log, Normal(0.0, 1.0), 5, 50, resampler=resampler)
    with pytest.raises(torchsmc.ModelError, match="one number for each draw"):
        importance_resample(torch.sum, Normal(0.0, 1.0), 5, 50, resampler=resampler)
    with pytest.warns(torchsmc.DegeneracyWarning):
        sample = importance_resample(
            lambda x: x - math.inf, Normal(0.0, 1.0), 5, 9, resampler=resampler
        )
    assert sample.log_normalizer == -math.inf and sample.mean.isnan()
