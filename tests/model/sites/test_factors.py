"""Observed sites and factors outside the likelihood, against exact answers."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from tests.exact import NAN, assert_mean, model_with, repeated
from tests.model.sites.programs import COUNTS, READINGS, guide, switching
from tests.model.sites.test_exact import SMOOTHED, TOTAL, model_of
from torchsmc import BootstrapFilter, GuidedFilter, learning


def with_counts_in(method):
    """The switching model, with its counts as inputs that `method` observes."""
    plain = switching()

    def count(x, step):
        pyro.sample("count", dist.Poisson(1 + 1.5 * x["regime"]), obs=step.inputs)

    def initial():
        x = plain.initial()
        if method == "transition":
            pyro.factor("first", dist.Poisson(1 + 1.5 * x["regime"]).log_prob(COUNTS[0]))
        return x

    def transition(x, step):
        x = plain.transition(x, step)
        if method == "transition":
            count(x, step)
        return x

    def likelihood(x, step):
        if method == "likelihood":
            count(x, step)
        return dist.Normal(x["level"], 0.8)

    def proposal(x, y, step):
        guide(x, {"reading": y}, step)

    return model_of(initial, transition, likelihood, proposal=proposal)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("kind", [BootstrapFilter, GuidedFilter])
@pytest.mark.parametrize("method", ["transition", "likelihood"])
def test_factors_count_in_any_method_even_where_y_is_missing(method, kind, compile):
    pf = kind(with_counts_in(method), 20, compile=compile)
    found = pf.smooth(repeated(READINGS, 1500), inputs=COUNTS, num_paths=3)
    ratio = (found.log_likelihood - TOTAL).exp()
    assert_mean(ratio, 1.0)
    assert_mean(ratio[:, None] * (found.mean["regime"].T - SMOOTHED["regime"]), 0.0)


def test_a_factor_of_the_old_state_counts_in_a_smoother():
    def transition(x, step):
        new = pyro.sample("x", dist.Bernoulli(0.5))
        pyro.factor("agree", 2.0 * (new == x))
        return new

    model = model_of(lambda: dist.Bernoulli(0.5), transition, lambda x, _: dist.Normal(x, 0.1))
    found = BootstrapFilter(model, 200).smooth(repeated(torch.tensor([NAN, 1.0]), 100))
    assert_mean(found.mean[0], torch.tensor(2.0).sigmoid(), bias=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BootstrapFilter, GuidedFilter])
def test_the_conditional_filter_weights_its_reference_by_the_factors(kind):
    pf, y = kind(with_counts_in("transition"), 3), repeated(READINGS, 2000)
    path = {name: torch.zeros(5, 2000) for name in SMOOTHED}
    for _ in range(30):
        path = learning.conditional_filter(pf, y, path, inputs=COUNTS)
    for name, mean in SMOOTHED.items():
        assert_mean(path[name].T, mean)


@pytest.mark.parametrize("form", ["plate", "separate sites", "dict"])
def test_data_that_are_given_by_obs_count_once_whatever_the_columns_of_y(form):
    y = torch.randn(4, 2)

    def likelihood(x, step):
        if form == "separate sites":
            pyro.sample("left", dist.Normal(0 * x, 1.0), obs=y[step.t, 0])
            pyro.sample("right", dist.Normal(0 * x, 1.0), obs=y[step.t, 1])
            return
        with pyro.plate("sensors", 2):
            pyro.sample("y", dist.Normal(0 * x[..., None], 1.0), obs=y[step.t])

    pf = BootstrapFilter(model_with(likelihood=likelihood), 5)
    found = pf.log_likelihood({"y": y} if form == "dict" else y)
    torch.testing.assert_close(found.float(), dist.Normal(0.0, 1.0).log_prob(y).sum())
    with pytest.warns(UserWarning, match="y is not read"):
        pf.run(torch.randn(4, 3))


def test_the_values_that_obs_mask_imputes_may_be_the_state():
    def transition(x, step):
        seen = torch.tensor(step.t == 1)
        return pyro.sample("x", dist.Normal(x, 1.0), obs=torch.tensor(2.0), obs_mask=seen)

    model = model_of(lambda: dist.Normal(0.0, 1.0), transition, lambda x, _: dist.Normal(x, 1.0))
    found = BootstrapFilter(model, 20).log_likelihood(repeated(torch.tensor([NAN, NAN, 3.0]), 1000))
    total = dist.Normal(0.0, 2**0.5).log_prob(torch.tensor([2.0, 1.0])).sum()
    assert_mean((found - total).exp(), 1.0)


def test_a_scale_on_a_latent_site_tempers_it():
    def transition(x, step):
        with poutine.scale(scale=4.0):
            return pyro.sample("x", dist.Normal(0.0, 1.0))

    result = BootstrapFilter(model_with(transition=transition), 500).run(torch.full((2, 50), NAN))
    assert_mean(result.variance[1], 0.25, bias=0.002)
