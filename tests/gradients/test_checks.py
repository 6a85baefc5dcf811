"""A gradient warns if it misses a parameter or explodes, and refuses too large a job."""

import warnings

import pytest
import torch
from torch.distributions import (
    AffineTransform,
    Bernoulli,
    Exponential,
    Gamma,
    Normal,
    TransformedDistribution,
    Uniform,
)

from tests.exact import SERIES, Level, model_with
from torchsmc import BootstrapFilter, GuidedFilter


def leaf(value):
    return torch.tensor(value, requires_grad=True)


def affine(base, loc, scale):
    return TransformedDistribution(base, [AffineTransform(loc, scale)])


def bound_to(a, methods):
    return model_with(**{name: lambda *rest, f=f: f(a, *rest) for name, f in methods.items()})


MISSED = {
    "detached": ("transition reads", {"transition": lambda a, x, s: Normal(a.detach() * x, 1.0)}),
    "a number": ("likelihood reads", {"likelihood": lambda a, x, s: Normal(x, a.item())}),
    "a threshold": ("no gradient reaches", {"likelihood": lambda a, x, s: Normal(x * (x > a), 1)}),
    "a width": ("edge", {"likelihood": lambda a, x, s: Uniform(x - 9 * a, x + 9 * a)}),
    "a shift": ("edge", {"likelihood": lambda a, x, s: affine(Exponential(0.2), x - 9 * a, 1.0)}),
}


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("case", MISSED)
@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
def test_a_parameter_out_of_reach_gives_one_warning(case, compile):
    words, methods = MISSED[case]
    pf = BootstrapFilter(bound_to(leaf(0.8), methods), 100, compile=compile)
    with pytest.warns(UserWarning, match=words):
        pf.log_likelihood(SERIES)
    pf.log_likelihood(SERIES)


@pytest.mark.parametrize(
    "gradient, proposal",
    [("smoothed", lambda a, x: Normal(a * x, 1.0)), ("auto", lambda a, x: Bernoulli(a + 0 * x))],
)
def test_a_proposal_that_would_not_be_trained(gradient, proposal):
    model = model_with(proposal=lambda x, y, step: proposal(model.gain, x))
    model.gain = torch.nn.Parameter(torch.tensor(0.5))
    with pytest.warns(UserWarning, match="only the proposal reads 'gain'.*'variational'"):
        GuidedFilter(model, 100).log_likelihood(SERIES, gradient=gradient)


HEALTHY = {
    "detached in one use": {"transition": lambda a, x, s: Normal(a * x, a.detach())},
    "a moving edge that rsample follows": {"transition": lambda a, x, s: Uniform(x - a, x + a)},
    "an edge at zero": {"likelihood": lambda a, x, s: affine(Gamma(2.0, x.exp()), 0.0, a)},
    "a scored draw": {"transition": lambda a, x, s: Normal(x + Bernoulli(a + 0 * x).sample(), 1)},
    "a sharp sensor": {"likelihood": lambda a, x, s: Normal(a * x, 0.01)},
}


@pytest.mark.parametrize("gradient", ["auto", "pathwise", "variational"])
@pytest.mark.parametrize("case", HEALTHY)
def test_a_healthy_model_gives_no_warning_with_few_particles(case, gradient):
    pf = BootstrapFilter(bound_to(leaf(0.8), HEALTHY[case]), 4)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (1e4 * pf.log_likelihood(SERIES.abs() + 0.1, gradient=gradient)).backward()
    assert [str(x.message) for x in caught if x.category is UserWarning] == []


@pytest.mark.parametrize("compile", [False, True])
def test_the_gradient_of_a_chaotic_map_is_said_to_be_noise(compile):
    def folding(gain):
        return model_with(
            transition=lambda x, step: gain * x.sin() + 0.1 * torch.randn_like(x),
            likelihood=lambda x, step: Normal(x, 1.0),
        )

    y = folding(6.0).simulate(40)[1]
    gain = leaf(6.0)
    total = BootstrapFilter(folding(gain), 500, compile=compile).log_likelihood(y)
    with pytest.warns(UserWarning, match="swamped by its noise.*pmmh"):
        total.backward()
    (1e30 * gain).backward()  # The check has ended with its backward pass.


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("gradient", ["auto", "smoothed", "pathwise", "variational"])
@pytest.mark.filterwarnings("ignore::torchsmc.CompileWarning")
def test_too_large_a_gradient_is_refused(gradient, compile):
    pf = BootstrapFilter(Level(leaf(0.8)), 200_000, compile=compile)
    with pytest.raises(ValueError, match=r"needs [\d,.]+ GB of memory"):
        pf.log_likelihood(torch.zeros(10**6), gradient=gradient)
