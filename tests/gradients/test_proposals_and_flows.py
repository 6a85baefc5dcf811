"""Gradients through proposals with no `rsample`, flows, and draws that begin late."""

import itertools
import math

import pyro
import pyro.distributions as pyro_dist
import pytest
import torch
from pyro.distributions import transforms as flows
from torch.distributions import Bernoulli, Normal, Transform, TransformedDistribution, constraints

from tests.exact import Level, assert_mean, model_with, repeated
from torchsmc import BootstrapFilter, CompileWarning, GuidedFilter, ModelError
from torchsmc.pyro import ParticleHMM

Y = torch.tensor([0.3, 1.4, -0.2])


def gradient_of(total, x):
    return torch.autograd.grad(total.sum(), x)[0]


def sticky(logit, has_sites=False):
    def returned(distribution):
        return pyro.sample("x", distribution) if has_sites else distribution

    return model_with(
        initial=lambda: torch.tensor(0.0),
        transition=lambda x, step: returned(pyro_dist.Bernoulli(0.2 + 0.6 * x)),
        likelihood=lambda x, step: Normal(x, 0.6),
        proposal=lambda x, y, step: returned(pyro_dist.Bernoulli(logits=logit + x)),
    )


def importance_weighted_bound(logit, size):
    """Sums over the paths of all the particles, which are never resampled."""
    paths = torch.tensor([[0.0, *tail] for tail in itertools.product([0.0, 1.0], repeat=2)])
    before, after = paths[:, :-1], paths[:, 1:]
    log_q = Bernoulli(logits=logit + before).log_prob(after).sum(1)
    log_p = Bernoulli(0.2 + 0.6 * before).log_prob(after).sum(1)
    log_w = log_p + Normal(paths, 0.6).log_prob(Y).sum(1) - log_q
    chosen = torch.tensor([*itertools.product(range(4), repeat=size)])
    return (log_q[chosen].sum(1).exp() * (log_w[chosen].logsumexp(1) - math.log(size))).sum()


@pytest.mark.parametrize("size, has_sites", [(1, False), (3, False), (3, True)])
def test_a_discrete_proposal_gets_the_gradient_of_the_bound(size, has_sites):
    logit = torch.tensor(1.0, requires_grad=True)
    each = torch.ones(20_000, requires_grad=True)
    pf = GuidedFilter(sticky(each, has_sites), size, ess_threshold=0.0)
    found = gradient_of(pf.log_likelihood(repeated(Y, 20_000), gradient="variational"), each)
    assert_mean(found, gradient_of(importance_weighted_bound(logit, size), logit))


def test_a_compiled_filter_trains_such_a_proposal_eagerly():
    logit = torch.tensor(1.0, requires_grad=True)

    def gradient(compile):
        pf = GuidedFilter(sticky(logit), 4, compile=compile)
        return gradient_of(pf.log_likelihood(Y, gradient="variational", seed=0), logit)

    with pytest.warns(CompileWarning, match="trained by its scores"):
        assert gradient(True) == gradient(False)


class Cubic(Transform):
    """A bijection of the line that gives no inverse."""

    domain = codomain = constraints.real
    bijective = True

    def _call(self, x):
        return x + 0.05 * x**3

    def log_abs_det_jacobian(self, x, y):
        return (0.15 * x**2).log1p()


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("compile", [False, True])
def test_a_proposal_needs_no_inverse(resampler, compile):
    model = Level()
    model.proposal = lambda x, y, step: TransformedDistribution(
        Normal((x + y) / 3, 1.0), [Cubic(), Cubic()]
    )
    pf = GuidedFilter(model, 10, resampler=resampler, compile=compile)
    total = pf.log_likelihood(repeated(Y, 3000))
    assert_mean((total - model.kalman_filter(Y).log_likelihood).exp(), 1.0)


def in_the_plane(transition_flows, likelihood_flows, pull):
    def through(loc, transforms):
        return pyro_dist.TransformedDistribution(pyro_dist.Normal(loc, 1.0).to_event(1), transforms)

    return model_with(
        initial=lambda: pyro_dist.Normal(torch.zeros(2), 1.0).to_event(1),
        transition=lambda x, step: through(pull * x, transition_flows),
        likelihood=lambda x, step: through(x, likelihood_flows),
    )


def test_a_transition_with_no_inverse_gets_the_pathwise_gradient():
    pull = torch.tensor(0.8, requires_grad=True)
    pf, y = BootstrapFilter(in_the_plane([flows.radial(2)], [], pull), 100), torch.randn(4, 2)
    auto, pathwise = (pf.log_likelihood(y, seed=0, gradient=g) for g in ("auto", "pathwise"))
    assert gradient_of(auto, pull) == gradient_of(pathwise, pull)
    with pytest.raises(ModelError, match="Radial has no inverse"):
        pf.log_likelihood(y, gradient="smoothed")


def test_a_flow_of_the_whole_plane_has_no_edge():
    pull = torch.full((2000, 1), 0.8, requires_grad=True)
    pf = BootstrapFilter(in_the_plane([], [flows.householder(2)], pull), 20)
    totals = [pf.log_likelihood(torch.ones(3, 2), gradient=g) for g in ("smoothed", "pathwise")]
    smoothed, pathwise = (gradient_of((total + 10).exp(), pull) for total in totals)
    assert_mean(smoothed - pathwise, 0.0)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_traced_elbo_follows_its_parameter():
    def program(y):
        pull = pyro.param("pull", torch.zeros(100))
        pyro.factor("y", ParticleHMM(BootstrapFilter(Level(pull), 300), len(y)).log_prob(y).sum())

    elbo = pyro.infer.JitTrace_ELBO(ignore_jit_warnings=True)
    with pyro.get_param_store().scope():
        for value in (0.0, 0.0, 0.8):
            each = pyro.param("pull", torch.zeros(100)).unconstrained()
            each.data.fill_(value)
            each.grad = None
            elbo.loss_and_grads(program, lambda y: None, Y)
    pull = torch.tensor(0.8, requires_grad=True)
    assert_mean(-each.grad, gradient_of(Level(pull).kalman_filter(Y).log_likelihood, pull), 0.02)


def jumping(rate):
    def transition(x, step):
        jump = torch.bernoulli(rate.expand(x.shape)) if step.t == 7 else 0.0
        return Normal(x + 2 * jump, 0.2)

    return model_with(initial=lambda: torch.tensor(0.0), transition=transition)


LATE = torch.tensor([math.nan] * 7 + [1.7])


@pytest.mark.parametrize("gradient", ["auto", "pathwise"])
def test_a_draw_that_begins_late_has_its_score(gradient):
    each = torch.full((2000,), 0.3, requires_grad=True)
    total = BootstrapFilter(jumping(each), 10).log_likelihood(
        repeated(LATE, 2000), gradient=gradient
    )
    still, jumped = Normal(torch.tensor([0.0, 2.0]), (1 + 7 * 0.04) ** 0.5).log_prob(LATE[-1]).exp()
    assert_mean(gradient_of(total.exp(), each), jumped - still)


def test_scoring_a_late_draw_does_not_change_it():
    def total(rate):
        return BootstrapFilter(jumping(rate), 10).log_likelihood(LATE, seed=0)

    rate = torch.tensor(0.3)
    assert torch.func.grad_and_value(total)(rate)[1] == total(rate)
