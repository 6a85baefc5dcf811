"""Under `torch.func.vmap`, every entry point says to use a batch."""

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests.exact import SERIES, Level
from torchsmc import BootstrapFilter, diagnostics, learning, smoothing
from torchsmc.pyro import ParticleHMM

PULLS = torch.tensor([0.5, 0.8])


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    "call",
    [
        lambda pf, state: pf.log_likelihood(SERIES),
        lambda pf, state: pf.run(SERIES).mean,
        lambda pf, state: pf.init(0.0).mean,
        lambda pf, state: pf.step(state, 0.0).mean,
        lambda pf, state: pf.online().update(0.0),
        lambda pf, state: pf.forecast(state, 2).states,
        lambda pf, state: pf.smooth(SERIES).mean,
        lambda pf, state: pf.model.simulate(3),
        lambda pf, state: smoothing.FixedLagSmoother(pf, 1).run(SERIES),
        lambda pf, state: diagnostics.standard_errors(pf, SERIES, seed=0).mean,
        lambda pf, state: ParticleHMM(pf, 6).log_prob(SERIES),
        lambda pf, state: learning.pmmh({"a": Normal(0.0, 1.0)}, lambda _: pf, SERIES, seed=0),
        lambda pf, state: torchsmc.importance_resample(torch.neg, Normal(0.0, 1.0), 5, 5),
    ],
)
def test_vmap_raises_and_suggests_a_batch(call, compile):
    state = BootstrapFilter(Level(), 10).init(0.0)

    def mapped(pull):
        return call(BootstrapFilter(Level(pull), 10, compile=compile), state)

    with pytest.raises(RuntimeError, match=r"vmap, and needs none.*batch"):
        torch.func.vmap(mapped, randomness="different")(PULLS)


@pytest.mark.slow
def test_the_vmap_inside_jacfwd_and_float64_data_under_grad_are_accepted():
    def total(pull):
        return BootstrapFilter(Level(pull), 10).log_likelihood(SERIES.double(), seed=0)

    forward = torch.func.jacfwd(total, randomness="same")(PULLS[0])
    assert torch.allclose(forward, torch.func.jvp(total, (PULLS[0],), (torch.tensor(1.0),))[1])
    leaf = PULLS[0].clone().requires_grad_()
    assert torch.allclose(torch.func.grad(total)(PULLS[0]), *torch.autograd.grad(total(leaf), leaf))
