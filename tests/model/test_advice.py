"""Errors and warnings point at the user's line, and give advice that works."""

import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

import torchsmc
from torchsmc.models import LinearGaussian

TIMES = 1.7e9 + torch.arange(5, dtype=torch.float64)


class Clocked(torchsmc.StateSpaceModel):
    def initial(self):
        return Normal(0.0, 1.0)

    def transition(self, x, step):
        return Normal(x + (step.inputs - 1.7e9), 1.0)

    def likelihood(self, x, step):
        return Normal(x, 1.0)


class OneShock(LinearGaussian):
    def transition(self, x, step):
        return MultivariateNormal(x, torch.ones(2, 2))


def test_a_warning_from_under_a_decorator_points_at_the_caller():
    with pytest.warns(UserWarning, match="float32") as caught:
        Clocked().simulate(5, inputs=TIMES, seed=0)
    assert {warning.filename for warning in caught} == {__file__}


def test_the_advice_for_simulating_in_float64_works(recwarn):
    with pytest.warns(UserWarning, match="set_default_dtype"):
        Clocked().simulate(5, inputs=TIMES, seed=0)
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    try:
        states, _ = Clocked().simulate(5, inputs=TIMES, seed=0)
    finally:
        torch.set_default_dtype(before)
    assert states.dtype == torch.float64
    assert not recwarn


def test_a_singular_covariance_is_explained():
    pf = torchsmc.BootstrapFilter(OneShock(1.0, torch.ones(2, 2), 1.0, 1.0), 10)
    with pytest.raises(torchsmc.ModelError, match=r"transition failed.*fewer shocks"):
        pf.run(torch.zeros(3, 2))
