"""What an algorithm relies on is checked at every step, not only at those that are analysed."""

import pytest
import torch
from torch.distributions import Gamma, Independent, Normal, Uniform

import torchsmc
from torchsmc import BlockFilter, ModelError, StateSpaceModel, learning

either_way = pytest.mark.parametrize("compile", [False, True])
UNITS = 6
ROWS = torch.linspace(-1, 1, 12 * UNITS).view(12, UNITS)


def towns(observed, drift=0.0):
    """Return a model of independent units, which observes `observed(x, step)` with noise."""
    return StateSpaceModel.from_functions(
        lambda: Independent(Normal(torch.zeros(UNITS), 0.1), 1),
        lambda x, step: Independent(Normal(x + drift, 0.1), 1),
        lambda x, step: Independent(Normal(observed(x, step), 1.0), 1),
    )


def spills_by_input(x, step):
    return x + step.inputs[..., None] * x.flip(-1)


ONE_SPILL = torch.zeros(12).index_fill(0, torch.tensor(9), 1.0)


@either_way
@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
@pytest.mark.parametrize(
    ("observed", "drift"),
    [
        (spills_by_input, 0.0),
        (lambda x, step: x.flip(-1) if step.t == 9 else x, 0.0),
        (lambda x, step: torch.where(x > 17, x.flip(-1), x), 2.0),
        (lambda x, step: spills_by_input(x, step) + torch.poisson(x.exp()), 0.0),
    ],
    ids=["one input", "one step", "large states", "with noise"],
)
def test_a_likelihood_that_reads_another_block_only_later_is_refused(observed, drift, compile):
    pf = BlockFilter(towns(observed, drift), 30, blocks=2, compile=compile)
    with pytest.raises(ModelError, match=r"at step 9 .* in another block"):
        pf.run(ROWS + drift * torch.arange(12)[:, None], inputs=ONE_SPILL, seed=0)


@either_way
@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
def test_blocks_are_checked_as_observations_arrive(compile):
    live = BlockFilter(towns(spills_by_input), 30, compile=compile).online()
    for t in range(9):
        live.update(ROWS[t], inputs=ONE_SPILL[t])
    with pytest.raises(ModelError, match="in another block"):
        live.update(ROWS[9], inputs=ONE_SPILL[9])


def test_iterated_filtering_checks_blocks_before_it_searches():
    def build(p):
        return BlockFilter(towns(spills_by_input, p["drift"][..., None]), 10)

    with pytest.raises(ModelError, match=r"at step 9 .* in another block"):
        learning.iterated_filtering({"drift": Uniform(0.0, 1.0)}, build, ROWS, inputs=ONE_SPILL)


@pytest.mark.parametrize("start", [0, 5])
def test_noise_in_a_local_likelihood_is_not_taken_for_another_block(start):
    def noisy(x, step):
        return x + Gamma(x.exp(), 3.0).sample() if step.t >= start else x

    assert BlockFilter(towns(noisy), 30).log_likelihood(ROWS, seed=0).isfinite()


def test_a_matrix_that_keeps_blocks_apart_is_checked_eagerly():
    pairs = torch.block_diag(*[torch.full((2, 2), 0.5)] * 3)
    model = towns(lambda x, step: x @ pairs)
    with pytest.warns(torchsmc.CompileWarning, match="state of another block"):
        found = BlockFilter(model, 30, 2, compile=True).log_likelihood(ROWS, seed=0)
    assert found == BlockFilter(model, 30, 2).log_likelihood(ROWS, seed=0)
