"""The default gradient: for each parameter, about as accurate as the better estimator."""

import pytest
import torch
from torch.distributions import Bernoulli, Exponential, LogNormal, Normal

from tests.exact import SERIES, Level, model_with
from torchsmc import BootstrapFilter
from torchsmc.gradients import estimators


def logistic_growth(rate, capacity, noise):
    return model_with(
        initial=lambda: LogNormal(0.0, 0.3),
        transition=lambda x, step: LogNormal(x.log() + rate * (1 - x / capacity), noise),
        likelihood=lambda x, step: Normal(x, 0.7),
    )


def drifting_odds(pull, drift, noise):
    return model_with(
        transition=lambda x, step: Normal(pull * x + drift, noise),
        likelihood=lambda x, step: Bernoulli(logits=x),
    )


def waiting_times(pull, noise, level):
    return model_with(
        transition=lambda x, step: Normal(pull * x.tanh(), noise),
        likelihood=lambda x, step: Exponential((x + level).exp()),
    )


def spread(make, values, y, gradient, compile):
    each = torch.tensor(values).repeat(100, 1).requires_grad_()
    pf = BootstrapFilter(make(*each.unbind(-1)), 120, compile=compile)
    return torch.autograd.grad(pf.log_likelihood(y, gradient=gradient).sum(), each)[0].std(0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, values, compile",
    [
        (logistic_growth, [0.2, 5.0, 0.01], True),
        (drifting_odds, [0.98, 0.01, 0.05], False),
        (waiting_times, [0.9, 0.5, 1.0], True),
    ],
)
def test_no_parameter_has_twice_the_error_of_the_better_estimator(make, values, compile):
    y = make(*torch.tensor(values)).simulate(50)[1]
    auto, smoothed, pathwise = (
        spread(make, values, y, gradient, compile) for gradient in ("auto", "smoothed", "pathwise")
    )
    assert (auto < 2 * smoothed.minimum(pathwise)).all()


@pytest.mark.slow
def test_a_small_pilot_weights_a_large_run_as_well(monkeypatch):
    def volatility(level, pull, noise):
        return model_with(
            initial=lambda: Normal(level, 0.8),
            transition=lambda x, step: Normal(level + pull * (x - level), noise),
            likelihood=lambda x, step: Normal(0.0, (x / 2).exp()),
        )

    def spread_of(gradient):
        each = values.repeat(50, 1).requires_grad_()
        pf = BootstrapFilter(volatility(*each.unbind(-1)), 800, compile=True)
        return torch.autograd.grad(pf.log_likelihood(y, gradient=gradient).sum(), each)[0].std(0)

    sizes, groups = [], estimators.family_groups
    monkeypatch.setattr(
        estimators, "family_groups", lambda *x: sizes.append(x[0].shape[1]) or groups(*x)
    )
    values = torch.tensor([-1.0, 0.9, 0.06])  # Each estimator is far the better for one of these.
    y = volatility(*values).simulate(60)[1]
    auto, smoothed, pathwise = map(spread_of, ("auto", "smoothed", "pathwise"))
    assert sizes == [100]
    assert (auto < 2 * smoothed.minimum(pathwise)).all()


def test_a_hessian_is_symmetric():
    def total(values):
        return BootstrapFilter(Level(values[0], values[1]), 100).log_likelihood(SERIES)

    hessian = torch.autograd.functional.hessian(total, torch.tensor([0.9, 0.05]))
    assert torch.allclose(hessian, hessian.T, rtol=1e-3, atol=1e-3)


def test_a_tensor_that_is_no_leaf_gets_one_of_the_two_gradients():
    def gradient(name, is_retained):
        pull = torch.tensor(-0.2, requires_grad=True).exp()
        total = BootstrapFilter(Level(pull), 100).log_likelihood(SERIES, seed=0, gradient=name)
        if not is_retained:
            return torch.autograd.grad(total, pull)[0].item()
        pull.retain_grad()
        total.backward()
        return pull.grad.item()

    assert gradient("auto", False) == pytest.approx(gradient("smoothed", False), abs=1e-4)
    assert gradient("auto", True) == pytest.approx(gradient("pathwise", True), abs=1e-4)


def test_a_second_backward_pass_needs_retain_graph():
    pull = torch.tensor(0.8, requires_grad=True)
    total = BootstrapFilter(Level(pull), 100).log_likelihood(SERIES)
    first = torch.autograd.grad(total, pull, retain_graph=True)
    assert torch.autograd.grad(total, pull) == first
    with pytest.raises(RuntimeError, match="second time"):
        total.backward()
