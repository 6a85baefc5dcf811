"""The score term of a binomial draw leaves out only what has no gradient."""

import pytest
import torch
from torch.distributions import Binomial

from torchsmc.distributions.score_function import accumulate_scores


@pytest.mark.parametrize("given", ["probs", "logits"])
def test_its_gradient_is_that_of_the_log_density(given):
    parameter = torch.tensor([0.02, 0.5, 0.9], dtype=torch.float64, requires_grad=True)
    distribution = Binomial(torch.tensor([4e5, 0.0, 12.0]).double(), **{given: parameter})
    with accumulate_scores(torch.Size([3])) as scores:
        drawn = distribution.sample()
    (found,) = torch.autograd.grad(scores.total.sum(), parameter)
    (expected,) = torch.autograd.grad(distribution.log_prob(drawn).sum(), parameter)
    assert torch.allclose(found, expected)


def test_it_is_finite_at_a_certain_outcome():
    probs = torch.tensor([0.0, 1.0], requires_grad=True)
    with accumulate_scores(torch.Size([2])) as scores:
        Binomial(5.0, probs).sample()
    assert torch.autograd.grad(scores.total.sum(), probs)[0].tolist() == [-5, 5]
