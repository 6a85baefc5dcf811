"""Tracing and lowering keep a function's values. Inductor is left out, so these are quick."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal

import torchsmc
from tests import exact
from torchsmc import Step
from torchsmc.backends.inductor.runner import InductorCompiler
from torchsmc.core.config import FilterConfig
from torchsmc.core.move import RunContext

A, TABLE = torch.randn(3, 3), torch.randn(9, 3, 3)
NET = torch.nn.Sequential(torch.nn.Linear(3, 20), torch.nn.Tanh(), torch.nn.Linear(20, 3))
SMALL = torch.nn.Linear(3, 2)


pytestmark = pytest.mark.usefixtures("replayed")


def written_in_place(x, step):
    out = torch.zeros_like(x)
    out[..., 0] = x[..., 1]
    out[..., 1:] += 2 * x[..., :2]
    scale = torch.tensor([1.0, 2.0, 3.0])
    early = x + scale
    scale += 1
    scale[0] = step.inputs
    return out * scale + early


def through_a_copy(x, step):
    copy = x.clone()
    grown = copy.exp()
    copy.mul_(2)
    return grown.log() + copy.view(-1).view(x.shape)


def stacked_then_written(x, step):
    first = x[..., 0].clone()
    both = torch.stack([first, x[..., 1]], -1)
    first += 1
    return both + first[..., None]


FUNCTIONS = [
    stacked_then_written,
    lambda x, step: x * 2 ** (-step.t) + ((step.t > 0) + (step.t > 1)) * x + step.t**2 % 3,
    lambda x, step: x @ TABLE[step.t, :, [0, 2]] + TABLE[None, ..., step.t % 3, 0][0, :2],
    lambda x, step: (x + torch.tensor([1e9, 2e9, 3e9], dtype=torch.float64)) % 1e9,
    lambda x, step: x @ A.T + (A @ x[..., None])[..., 0] + (x @ A[0])[..., None],
    lambda x, step: x @ TABLE[step.t] + TABLE[step.t - 1, :, 1] + TABLE[:3, step.t % 3, 0],
    lambda x, step: x @ torch.tensor([[1, step.inputs, 0], [0, 1, 0.5 * step.t], [0, 0, 1]]),
    lambda x, step: x * math.cos(1.2 * step.t) + torch.sin(torch.tensor(step.t / 7)),
    lambda x, step: NET(x) + SMALL(x).sum(-1, keepdim=True),
    lambda x, step: torch.cat([x[..., 1:], x[..., :1].exp().log()], -1).flip(-1).softmax(-1),
    lambda x, step: torch.stack(x.unbind(-1)[::-1], -1).clamp(-0.5, 1).abs() ** 1.7 - x.mean(0),
    lambda x, step: (
        torch.where(x > 0.3, 2.0, x).masked_fill(x < -1, 4) % 1.5 + (x > 0).sum(-1)[..., None]
    ),
    lambda x, step: (
        x[..., [2, 0, 1]] * x.norm(dim=-1, keepdim=True) + x[..., -2:].amax(-1)[..., None]
    ),
    lambda x, step: (
        (x[..., :, None] * x[..., None, :]).sum(-2) + torch.full_like(x, 0.3).cumsum(-1)
    ),
    lambda x, step: (
        (x.double() / 3 + (2 * x).long() * 0.5).float() + 2**x + x.new_tensor([1, 2, 3])
    ),
    lambda x, step: MultivariateNormal(x, A @ A.T + x[..., :1, None] ** 2 + torch.eye(3)).log_prob(
        A[0]
    ),
    written_in_place,
    through_a_copy,
]


def call(compiler, function, *args):
    """Compile and call a function that needs nothing of a run's context."""
    config = FilterConfig.of(torchsmc.BootstrapFilter(exact.Level(), 1))
    context = RunContext(config, None, compiler)
    return compiler.call("f", lambda _, *args: function(*args), context, *args)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_values_and_gradients_survive(function, batch):
    compiler = InductorCompiler(pytest.fail, batch, 5)
    with torchsmc.tensors.context.set_validation(False):
        for t in (2, 5):
            x, step = torch.randn(200, *batch, 3, requires_grad=True), Step(t, torch.randn(()))
            found, expected = call(compiler, function, x, step), function(x, step)
            assert found.dtype == expected.dtype
            assert torch.allclose(found, expected, atol=1e-4, rtol=1e-4)
            gradients = [torch.autograd.grad(y.square().sum(), x)[0] for y in (found, expected)]
            assert torch.allclose(*gradients, atol=1e-2, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", [*exact.CLASSICAL, "independent_weighted"])
@pytest.mark.parametrize("kind", exact.FILTERS)
def test_every_pair_can_be_lowered(kind, resampler):
    model, y, inputs = exact.skewed(gaps=True)
    pf = kind(model, 10, resampler=resampler, ess_threshold=0.8, compile="inductor")
    exact.assert_matches_kalman(pf, y, inputs, copies=1000)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [True, "inductor"])
@pytest.mark.parametrize(
    "make",
    [
        lambda m, c: torchsmc.IslandFilter(torchsmc.BootstrapFilter(m, 5, compile=c), 3),
        lambda m, c: torchsmc.NestedFilter(m, 5, 3, compile=c),
        lambda m, c: torchsmc.GuidedFilter(
            m, 9, resampler=torchsmc.IndependentResampler(True, 3), compile=c
        ),
    ],
)
def test_other_filters_can_be_lowered(make, compile):
    model, y, inputs = exact.skewed(gaps=True)
    exact.assert_matches_kalman(make(model, compile), y, inputs, copies=2000)


def test_quantiles_and_expectations_inside_the_step():
    pf = torchsmc.BootstrapFilter(exact.Split(), 300, compile=True)
    result = pf.run(exact.SERIES, quantiles=[0.2], expectations=lambda x: x["level"] > 0)
    assert torch.equal(result.quantiles["level"][-1], result.state.quantile([0.2])["level"])
    assert torch.allclose(
        result.expectations[-1], result.state.expectation(lambda x: x["level"] > 0)
    )


@pytest.mark.parametrize(
    "function",
    [
        lambda x, step: x + {3: 100.0}.get(step.t, 0.0),
        lambda x, step: x + (step.t % 7 in {5, 6}),
        lambda x, step: x.clone()[..., step.t % 3].add_(5),
    ],
)
def test_what_a_tensor_cannot_do_for_an_int_is_noticed(function):
    reasons = []
    call(InductorCompiler(reasons.append, (), 5), function, torch.zeros(200, 3), Step(2))
    assert len(reasons) == 1


def test_an_impure_model_is_noticed_even_if_its_program_is_cached():
    def reasons_for(spread):
        reasons, shifts = [], iter(range(1, 9))
        compiler = InductorCompiler(reasons.append, (), 5)
        call(compiler, lambda x: x + spread * next(shifts), torch.zeros(3))
        return reasons

    assert not reasons_for(0.0) and reasons_for(5.0)


def test_a_missing_observation_leaves_the_proposal_in_use_elsewhere():
    pf = torchsmc.NestedFilter(exact.Level(sensor=0.05).linear(), 20, 2, compile=True)
    y = exact.repeated(torch.tensor([0.5, exact.NAN, 1.0, 2.0, -1.0]), 100)
    assert pf.log_likelihood(y).std() < 1
