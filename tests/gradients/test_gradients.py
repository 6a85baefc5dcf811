"""The gradient of the log-likelihood, against autograd through exact filters.

The estimate is consistent, and Z times it is unbiased for the gradient of Z.
"""

import math
from functools import partial

import pytest
import torch
from torch.distributions import Normal

import torchsmc
from tests import exact
from tests.exact import FILTERS, NAN, RESAMPLERS, assert_mean, z_scores
from torchsmc.models import LinearGaussian
from torchsmc.resampling import classical

Y = torch.tensor([1.5, 2.8, NAN, 3.5, -0.5, 1.0])


def weighted_scores(make, copies=3000, gradient="auto"):
    """Z times the score over the exact Z, for each replicate, and the exact score."""
    truth = torch.tensor([0.7, 0.8, 1.5], requires_grad=True)
    each = truth.detach().repeat(copies, 1).requires_grad_()
    models = [LinearGaussian(p[..., 0], p[..., 1], 1.0, p[..., 2]) for p in (truth, each)]
    reference = models[0].kalman_filter(Y).log_likelihood
    total = make(models[1]).log_likelihood(Y, gradient=gradient)
    (total - reference.detach()).exp().sum().backward()
    return each.grad, torch.autograd.grad(reference, truth)[0]


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["smoothed", "pathwise"])
@pytest.mark.parametrize("resampler", [*RESAMPLERS, torchsmc.IndependentResampler(True, 4)])
@pytest.mark.parametrize("kind", FILTERS)
def test_score_matches_kalman(kind, resampler, gradient):
    size, copies, bias = (80, 300, 6 / 80) if resampler == "independent" else (15, 3000, 0)
    make = partial(kind, num_particles=size, resampler=resampler, ess_threshold=1)
    assert_mean(*weighted_scores(make, copies, gradient), bias)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FILTERS)
def test_choosing_the_estimator_adds_no_bias(kind):
    assert_mean(*weighted_scores(lambda m: kind(m, 15, ess_threshold=1)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda m: torchsmc.BootstrapFilter(m, 15, ess_threshold=0.6),
        lambda m: torchsmc.GuidedFilter(m, 15, resampler="independent_weighted", ess_threshold=0.9),
        lambda m: torchsmc.IslandFilter(torchsmc.BootstrapFilter(m, 6), 4),
        lambda m: torchsmc.NestedFilter(m, 8, 3),
        lambda m: torchsmc.RejectionFilter(m, 6, -0.5 * math.log(2 * math.pi * 1.5)),
    ],
)
@pytest.mark.parametrize("gradient", ["smoothed", "pathwise"])
def test_score_of_other_filters(make, gradient):
    assert_mean(*weighted_scores(make, gradient=gradient))


def test_dropping_the_resampling_term_is_noticed(monkeypatch):
    monkeypatch.setattr(classical, "gradient_only", lambda x: 0.0)
    make = partial(torchsmc.BootstrapFilter, num_particles=15, ess_threshold=1)
    assert z_scores(*weighted_scores(make, gradient="pathwise")).max() > 10


def test_the_variational_gradient_is_that_without_the_resampling_term(monkeypatch):
    def gradient(name):
        pf = torchsmc.BootstrapFilter(exact.Level(pull), 30, ess_threshold=1)
        return torch.autograd.grad(pf.log_likelihood(Y[3:], seed=0, gradient=name), pull)[0]

    pull = torch.tensor(0.8, requires_grad=True)
    variational = gradient("variational")
    assert not torch.allclose(variational, gradient("pathwise"), atol=1e-4)
    monkeypatch.setattr(classical, "gradient_only", lambda x: 0.0)
    assert torch.allclose(variational, gradient("pathwise"), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["auto", "pathwise"])
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("kind", FILTERS)
def test_score_matches_the_forward_algorithm(kind, resampler, estimator):
    model, y = exact.chain(torch.float64)
    logits = torch.tensor([[1.0, 0, -1], [-1, 0.5, 0], [0, -1, 1]], dtype=torch.float64)
    logits.requires_grad_()

    def gradient(value):
        model.moves = logits.softmax(-1)
        return torch.autograd.grad(value().exp().mean(), logits)[0]

    pf = kind(model, 6, resampler=resampler)
    total = partial(pf.log_likelihood, exact.repeated(y, 100), gradient=estimator)
    draws = [gradient(total) for _ in range(30)]
    truth = gradient(lambda: model.forward_algorithm(y)[0].sum())
    assert_mean(1e2 * torch.stack(draws), 1e2 * truth)


@pytest.mark.parametrize("resampler", ["systematic", "independent", "independent_weighted"])
def test_the_value_is_the_same_with_and_without_a_gradient(resampler):
    model = exact.Level(torch.tensor(0.8, requires_grad=True))
    pf = torchsmc.BootstrapFilter(model, 30, resampler=resampler)
    total = pf.log_likelihood(Y, seed=3)
    assert total.requires_grad
    assert total.item() == pytest.approx(pf.run(Y, seed=3).log_likelihood.item(), abs=1e-5)


def test_independent_resampling_saves_no_table():
    def saved(size):
        numbers = []
        model = exact.Level(torch.tensor(0.8, requires_grad=True))
        pf = torchsmc.BootstrapFilter(model, size, resampler="independent_weighted")
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: numbers.append(x.numel()) or x.detach(), lambda x: x
        ):
            total = pf.log_likelihood(Y, gradient="pathwise")
        total.backward()
        assert model.pull.grad != 0
        return sum(numbers)

    assert saved(400) < 5 * saved(100)


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.filterwarnings("ignore:a parameter moves an edge")
def test_an_impossible_batch_element_leaves_the_gradient_finite(resampler):
    width = torch.tensor(2.0, requires_grad=True)
    model = exact.model_with(
        likelihood=lambda x, step: torch.distributions.Uniform(x - width, x + width)
    )
    with pytest.warns(torchsmc.DegeneracyWarning):
        total = torchsmc.BootstrapFilter(model, 50, resampler=resampler).log_likelihood(
            [[0.0, 0.0], [0.5, 99.0], [NAN, 0.0]]
        )
    total[0].backward()
    assert width.grad.isfinite() and width.grad != 0


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("gradient", ["smoothed", "pathwise"])
def test_a_likelihood_whose_support_moves_with_the_state(resampler, gradient):
    shift = torch.zeros(2000, requires_grad=True)
    model = exact.model_with(
        transition=lambda x, step: Normal(x + shift, 1.0),
        likelihood=lambda x, step: torch.distributions.Uniform(x - 1, x + 1),
    )
    pf = torchsmc.BootstrapFilter(model, 60, resampler=resampler)
    pf.log_likelihood([NAN, 1.0], gradient=gradient).exp().sum().backward()
    assert_mean(shift.grad, (1 - math.exp(-1)) / (2 * math.sqrt(4 * math.pi)))


def test_the_backward_pass_sees_the_model_as_it_was():
    def gradient(later):
        model = exact.Level(pull := torch.tensor(0.8, requires_grad=True))
        pf = torchsmc.BootstrapFilter(model, 20, resampler="independent_weighted")
        total = pf.log_likelihood(Y, seed=0, gradient="pathwise")
        model.noise = later
        return torch.autograd.grad(total, pull)[0]

    assert gradient(1.0) == gradient(3.0)
