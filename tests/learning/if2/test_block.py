"""Iterated filtering with a block filter, against the maximum of Kalman's likelihood."""

import pytest
import torch
from torch.distributions import Independent, Normal, Uniform

from torchsmc import BlockFilter, StateSpaceModel, learning

UNITS = 4
LEVELS = torch.tensor([-1.5, 0.0, 0.7, 2.0])
PRIORS = {
    "slope": Uniform(0.0, 0.99),
    "level": Independent(Normal(torch.zeros(UNITS), 2.0), 1),
}


class Towns(StateSpaceModel):
    """Units that share an autoregressive slope, and each have their own level."""

    def __init__(self, slope, level):
        super().__init__()
        self.slope, self.level = slope[..., None], level

    def initial(self):
        return Independent(Normal(torch.zeros(UNITS), 1.0), 1)

    def transition(self, x, step):
        return Independent(Normal(self.slope * x, 0.7), 1)

    def likelihood(self, x, step):
        return Independent(Normal(x + self.level, 0.7), 1)

    def exact(self, y):
        mean, variance, total = 0.0, torch.ones(()), 0.0
        for row in y:
            total += Normal(mean + self.level, (variance + 0.49).sqrt()).log_prob(row).sum()
            gain = variance / (variance + 0.49)
            mean = self.slope * (mean + gain * (row - self.level - mean))
            variance = self.slope**2 * (1 - gain) * variance + 0.49
        return total


def highest(y):
    slope, level = torch.tensor(0.5, requires_grad=True), LEVELS.clone().requires_grad_()
    search = torch.optim.LBFGS([slope, level], line_search_fn="strong_wolfe", max_iter=12)

    def loss():
        search.zero_grad()
        (value := -Towns(slope, level).exact(y)).backward()
        return value

    search.step(loss)
    return -loss().item()


@pytest.mark.slow
@pytest.mark.parametrize(("blocks", "batch"), [(1, ()), ([[2, 0], [1], [3]], (2,))])
def test_shared_and_unit_specific_parameters_reach_the_maximum(blocks, batch):
    y = Towns(torch.tensor(0.7), LEVELS).simulate(40, batch)[1]
    fit = learning.iterated_filtering(
        PRIORS,
        lambda p: BlockFilter(Towns(**p), 400, blocks),
        y,
        num_starts=3,
        num_iterations=50,
        num_replicates=4,
    )
    ends = zip(fit.estimates["slope"], fit.estimates["level"], strict=True)
    reached = torch.stack([Towns(*end).exact(y) for end in ends])
    assert reached.median() > highest(y) - 1
    assert (fit.log_likelihoods - reached).abs().max() < 3


def test_an_eager_search_moves_each_level_to_its_own_unit():
    y = Towns(torch.tensor(0.3), LEVELS).simulate(12)[1]
    fit = learning.iterated_filtering(
        PRIORS,
        lambda p: BlockFilter(Towns(**p), 300),
        y,
        num_starts=2,
        num_iterations=3,
        num_replicates=4,
        compile=False,
    )
    assert (fit.best["level"] - y.mean(0)).abs().max() < 1.2
