"""The backward pass skips the particles that have no descendants, and loses nothing by that."""

import torch
from torch.distributions import Gamma, Normal
from torch.testing import assert_close

from tests.exact import model_with
from torchsmc import BootstrapFilter


def test_skipping_dead_lineages_changes_no_gradient():
    values = torch.tensor([[0.8, 0.5, 3.0], [0.6, 0.9, 2.0]], dtype=torch.float64).requires_grad_()
    pull, noise, shape = values.unbind(-1)
    model = model_with(
        initial=lambda: {"level": Normal(0.0, noise), "spread": Gamma(shape, shape)},
        transition=lambda x, step: {
            "level": Normal(pull * x["level"], noise * x["spread"]),
            "spread": Gamma(shape, shape),
        },
        likelihood=lambda x, step: Normal(x["level"], 0.4),
    )
    y = torch.randn(60, dtype=torch.float64)
    result = BootstrapFilter(model, 700, compile=True).run(y, differentiable=True)

    def gradient(loss):
        return torch.autograd.grad(loss, values, retain_graph=True)[0]

    total = result.log_likelihood.sum()
    means = result.mean["level"].sum()  # These give every particle of every step an adjoint.
    assert_close(gradient(total), gradient(total + means) - gradient(means), rtol=1e-8, atol=1e-8)
