"""`pyro.factor` calls `sample`, which must not add a score in a method that also draws."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchsmc


def test_factor_in_a_method_that_draws_is_differentiated_once():
    reward = torch.tensor(0.3, requires_grad=True)

    def transition(x, step):
        pyro.factor("reward", reward + 0 * x)
        return pyro.sample("x", dist.Normal(x + torch.randn_like(x), 1.0))

    model = torchsmc.StateSpaceModel.from_functions(
        lambda: dist.Normal(0.0, 1.0), transition, lambda x, step: dist.Normal(x, 1.0)
    )
    pf = torchsmc.BootstrapFilter(model, 50)
    pf.log_likelihood(torch.zeros(4), gradient="pathwise").backward()
    assert reward.grad.item() == pytest.approx(3.0, abs=1e-4)  # One for each transition.
