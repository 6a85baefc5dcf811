"""Hessians, the transforms of `torch.func`, and the graph of a run."""

import pytest
import torch
from torch.distributions import Categorical, Normal, Uniform

import torchsmc
from tests.exact import Level, assert_mean, model_with
from tests.gradients.test_estimators import Y, gradient_of, leaf
from torchsmc import BootstrapFilter, ModelError


def of_pull(gradient="auto", size=100, y=Y, **options):
    def total(pull):
        pf = BootstrapFilter(Level(pull), size, **options)
        return pf.log_likelihood(y, seed=0, gradient=gradient)

    return total


@pytest.mark.parametrize("resampler", ["systematic", "independent_weighted"])
@pytest.mark.parametrize("gradient", ["smoothed", "pathwise"])
def test_the_second_derivative_of_the_likelihood_is_unbiased(gradient, resampler):
    def second(total, x):
        return gradient_of(torch.autograd.grad(total.exp().sum(), x, create_graph=True)[0], x)

    pull, each = leaf(0.7), torch.full((2000,), 0.7, requires_grad=True)
    right = Level(pull).kalman_filter(Y).log_likelihood
    total = of_pull(gradient, 15, resampler=resampler)(each)
    assert_mean(second(total - right.detach(), each), second(right - right.detach(), pull))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("resampler", ["systematic", "independent"])
@pytest.mark.parametrize(
    "gradient, compile", [("auto", False), ("smoothed", True), ("pathwise", False)]
)
def test_every_transform_agrees_with_backward(gradient, compile, resampler):
    total, pull = of_pull(gradient, resampler=resampler, compile=compile), torch.tensor(0.7)
    first = torch.autograd.functional.jacobian(total, pull)
    x = leaf(0.7)
    second = gradient_of(torch.autograd.grad(total(x), x, create_graph=True)[0], x)
    found = [torch.func.grad(total)(pull), torch.func.jacfwd(total)(pull).float()]
    found.append(torch.func.jvp(total, (pull,), (torch.tensor(1.0),))[1].float())
    with torch.autograd.forward_ad.dual_level():
        dual = total(torch.autograd.forward_ad.make_dual(pull, torch.tensor(1.0)))
        found.append(torch.autograd.forward_ad.unpack_dual(dual).tangent.float())
    assert torch.allclose(torch.stack(found), first, atol=1e-4)
    assert torch.allclose(torch.func.hessian(total)(pull).float(), second, atol=1e-3)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("gradient", ["smoothed", "pathwise"])
def test_forward_mode_has_the_score_of_a_discrete_draw(gradient):
    def total(odds):
        model = model_with(
            initial=lambda: Categorical(torch.ones(2)),
            transition=lambda x, step: Categorical(logits=odds * torch.eye(2)[x] * step.t),
            likelihood=lambda x, step: Normal(2.0 * x, 1.0),
        )
        return BootstrapFilter(model, 50).log_likelihood(Y, seed=0, gradient=gradient)

    odds = torch.tensor(0.3)
    right = torch.autograd.functional.jacobian(total, odds)
    assert torch.func.jacfwd(total)(odds).item() == pytest.approx(right.item(), abs=1e-4)
    assert torch.func.grad(total)(odds).item() == pytest.approx(right.item(), abs=1e-4)


def test_an_edge_that_moves_is_seen_under_a_transform():
    def total(a):
        model = model_with(transition=lambda x, step: Uniform(a * x - 3, a * x + 3 + step.t))
        return BootstrapFilter(model, 50).log_likelihood(Y, seed=0, gradient="smoothed")

    for transform in (torch.func.grad, torch.func.jacfwd):
        with pytest.raises(ModelError, match="support of transition"):
            transform(total)(torch.tensor(0.8))


# Differentiable runs.


def test_the_means_of_a_run_have_their_gradient():
    pull, each = leaf(0.7), torch.full((3000,), 0.7, requires_grad=True)
    right = Level(pull).kalman_filter(Y)
    found = BootstrapFilter(Level(each), 15).run(Y, differentiable=True, expectations=torch.square)
    ratio = (found.log_likelihood - right.log_likelihood.detach()).exp()
    unit = (right.log_likelihood - right.log_likelihood.detach()).exp()
    square = right.variance[-1] + right.mean[-1] ** 2
    for estimate, truth in [
        (found.mean[-1], right.mean[-1]),
        (found.expectations[-1], square),
        (found.variance[-1] + found.mean[-1] ** 2, square),
    ]:
        draws = torch.autograd.grad((ratio * estimate).sum(), each, retain_graph=True)[0]
        assert_mean(draws, torch.autograd.grad(unit * truth, pull, retain_graph=True)[0])


def test_a_run_keeps_a_graph_only_if_asked():
    pf = BootstrapFilter(Level(leaf(0.7)), 15)
    assert not pf.run(Y).mean.requires_grad
    with torch.no_grad():
        assert not pf.run(Y, differentiable=True).mean.requires_grad


def test_the_graph_reaches_through_a_state_until_a_backward_pass():
    pf = BootstrapFilter(Level(pull := leaf(0.7)), 30)

    def later(state):
        return gradient_of(pf.run(Y[3:], state=state, differentiable=True).mean[-1], pull)

    whole = gradient_of(pf.run(Y, seed=0, differentiable=True).mean[-1], pull)
    first = pf.run(Y[:3], seed=0, differentiable=True)
    torch.autograd.grad(first.mean.sum(), pull, retain_graph=True)
    assert torch.allclose(later(first.state), whole)
    first = pf.run(Y[:3], seed=0, differentiable=True)
    first.mean[1].backward()
    assert later(first.state) == later(pf.run(Y[:3], seed=0).state) != whole


def test_a_sum_of_weights_that_rounds_to_one_has_its_gradient():
    x = leaf([0.0, -50.0])
    assert torch.allclose(gradient_of(torchsmc.tensors.weights.log_sum(x), x), x.softmax(0))
