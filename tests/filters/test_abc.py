"""The ABC filter's warning of a likelihood whose draws do not follow its density."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from torchsmc import ABCFilter, StateSpaceModel


class Offset(dist.Normal):
    def log_prob(self, value):
        return super().log_prob(value - 1.0)


class OffsetWithSampler(Offset):
    def rsample(self, sample_shape=()):
        return super().rsample(sample_shape) + 1.0


def tempered(x, step):
    with pyro.poutine.scale(scale=0.5):
        pyro.sample("y", dist.Normal(x, 1.0))


def run(likelihood):
    model = StateSpaceModel.from_functions(
        lambda: dist.Normal(0.0, 1.0), lambda x, step: dist.Normal(x, 1.0), likelihood
    )
    ABCFilter(model, 200, 1.0).run(torch.zeros(3), seed=0)


@pytest.mark.parametrize(
    ("likelihood", "cause"),
    [
        (lambda x, step: Offset(x, 1.0).mask(True), "Offset has a log_prob of its own"),
        (lambda x, step: {"y": Offset(x, 1.0)}, "Offset has a log_prob of its own"),
        (tempered, "poutine.scale"),
    ],
)
def test_a_density_that_the_draws_ignore_is_warned_of(likelihood, cause):
    with pytest.warns(UserWarning, match=cause):
        run(likelihood)


def test_a_subclass_with_its_own_sampler_is_not_warned_of():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(lambda x, step: OffsetWithSampler(x, 1.0))
    assert not caught
