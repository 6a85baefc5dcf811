"""The regularised filter against conjugate posteriors and Kalman."""

import pytest
import torch
from pyro.distributions import Delta
from torch import distributions as dist

import torchsmc
from tests import exact, grid
from tests.exact import assert_mean, model_with, repeated
from torchsmc import RegularizedFilter

pytestmark = pytest.mark.filterwarnings("error::torchsmc.DegeneracyWarning")


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_a_fixed_parameter_far_in_the_tail_of_its_prior(compile):
    y, sd = 3.5 + torch.randn(500), 501**-0.5
    model = model_with(transition=lambda x, step: x)
    result = RegularizedFilter(model, 200, compile=compile).run(repeated(y, 50))
    assert ((result.mean[-1] - y.sum() / 501).abs() / sd).median() < 0.7
    assert 0.7 < result.variance[-1].sqrt().median() / sd < 1.3


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
def test_a_positive_parameter_beside_a_count(resampler):
    model = model_with(
        initial=lambda: {"rate": dist.Gamma(2.0, 4.0), "age": torch.tensor(0)},
        transition=lambda x, step: x | {"age": x["age"] + 1},
        likelihood=lambda x, step: dist.Poisson(x["rate"]),
    )
    y = torch.poisson(torch.full((60,), 0.3))
    truth = dist.Gamma(2 + y.sum(), 64.0)
    state = RegularizedFilter(model, 200, resampler=resampler).run(repeated(y, 8)).state
    assert (state.particles["rate"] > 0).all() and (state.particles["age"] == 59).all()
    assert abs(state.mean["rate"].mean() - truth.mean) < 0.5 * truth.stddev
    assert 0.6 < state.variance["rate"].mean() / truth.variance < 1.5


def test_the_kernel_keeps_the_mean_and_the_covariance():
    """Every distribution is Gaussian, so even the widest kernel changes nothing but by 1 / N."""
    model, y, inputs = exact.skewed(gaps=True)
    truth = model.kalman_filter(y, inputs=inputs)
    pf = RegularizedFilter(model, 2000, bandwidth=0.9, ess_threshold=1.0)
    result = pf.run(repeated(y, 50), inputs=inputs)
    assert_mean(result.mean.transpose(0, 1), truth.mean, bias=0.005)
    assert_mean(result.variance.transpose(0, 1), truth.variance, bias=0.005)


def test_only_the_parts_named_are_smoothed():
    model = model_with(
        initial=lambda: {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0)},
        transition=lambda x, step: x,
        likelihood=lambda x, step: dist.Normal(x["a"], 1.0),
    )
    x = RegularizedFilter(model, 300, parts=["a"], ess_threshold=1.0).run([2.0, 2.0]).state
    assert len(x.particles["a"].unique()) > 295 and len(x.particles["b"].unique()) < 200
    with pytest.raises(torchsmc.ModelError, match=r"can smooth \['a', 'b'\]"):
        RegularizedFilter(model, 300, parts=["c"]).run([2.0, 2.0])


def test_what_it_refuses():
    chain, y = exact.chain()
    with pytest.raises(torchsmc.ModelError, match="can smooth nothing"):
        RegularizedFilter(chain, 10).run(y)
    with pytest.raises(ValueError, match="bandwidth"):
        RegularizedFilter(chain, 10, bandwidth=2)
    with pytest.raises(ValueError, match="biased"):
        torchsmc.learning.pmmh(
            grid.PRIORS, lambda p: RegularizedFilter(exact.Level(**p), 10), grid.Y
        )


@pytest.mark.parametrize("compile", [False, True])
def test_a_state_that_leaves_the_range_of_its_start(compile):
    """A steady drift gets no noise, so only the kernel keeps its particles apart."""
    model = model_with(
        initial=lambda: dist.Uniform(0.0, 1.0),
        transition=lambda x, step: x + 0.25,
        likelihood=lambda x, step: dist.Normal(x, 0.2),
    )
    y = 0.5 + 0.25 * torch.arange(16.0)
    result = RegularizedFilter(model, 500, ess_threshold=1.0, compile=compile).run(repeated(y, 30))
    assert_mean(result.mean[-1], y[-1], bias=0.002)
    assert_mean(result.variance[-1].sqrt(), 0.05, bias=0.003)
    assert len(result.state.particles[:, 0].unique()) > 480


def test_a_delta_keeps_the_range_of_the_start():
    model = model_with(
        initial=lambda: dist.Exponential(1.0),
        transition=lambda x, step: Delta(x),
        likelihood=lambda x, step: dist.Poisson(x),
    )
    x = RegularizedFilter(model, 500, ess_threshold=1.0).run(torch.zeros(10)).state.particles
    assert (x > 0).all() and len(x.unique()) > 490
