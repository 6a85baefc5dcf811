"""The default gradient of models that jump, and of parameters that are not plain tensors."""

import pytest
import torch
from torch.distributions import Normal
from torch.utils.checkpoint import checkpoint

from torchsmc import BootstrapFilter, GuidedFilter, StateSpaceModel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y = torch.tensor([0.3, 1.2, -0.4, 0.9, 1.8])
REGIMES = {
    "where": lambda x: torch.where(x > 0, 1.0, -1.0),
    "sign": torch.sign,
    "indicator": lambda x: 2 * (x > 0).float() - 1,
}


def model_with(transition, **optional):
    return StateSpaceModel.from_functions(
        lambda: Normal(0.0, 1.0), transition, lambda x, step: Normal(x, 0.6), **optional
    )


def threshold_score(drift):
    """Return the score of the threshold autoregression, by quadrature."""
    drift, grid = torch.tensor(drift, requires_grad=True), torch.linspace(-6, 6, 600)
    kernel = Normal(grid.sign()[:, None] + drift, 0.8).log_prob(grid).softmax(-1)
    mass = Normal(0.0, 1.0).log_prob(grid).exp()
    for t, y in enumerate(Y):
        mass = (mass @ kernel if t else mass) * Normal(grid, 0.6).log_prob(y).exp()
    return torch.autograd.grad(mass.sum().log(), drift)[0]


@pytest.mark.parametrize(
    ("regime", "kind"), [*((name, BootstrapFilter) for name in REGIMES), ("where", GuidedFilter)]
)
def test_the_default_gradient_allows_for_a_threshold(regime, kind):
    drift = torch.full((40,), -0.5, requires_grad=True)
    model = model_with(
        lambda x, step: Normal(REGIMES[regime](x) + drift, 0.8),
        proposal=lambda x, y, step: Normal((REGIMES[regime](x) + drift + y) / 2, 0.8),
    )
    kind(model, 400).log_likelihood(Y[:, None].expand(-1, 40)).sum().backward()
    error = drift.grad.mean() - threshold_score(-0.5)
    assert error.abs() < 4 * drift.grad.std() / 40**0.5 + 0.02 < 0.2


def test_a_simulator_with_an_indicator_warns():
    drift = torch.tensor(-0.5, requires_grad=True)
    model = model_with(lambda x, step: REGIMES["indicator"](x) + drift + torch.randn_like(x))
    with pytest.warns(UserWarning, match="transition turns a comparison into a number"):
        BootstrapFilter(model, 100).log_likelihood(Y)


def test_a_parameter_that_is_only_rounded_warns():
    drift = torch.tensor(0.4, requires_grad=True)
    rounded = model_with(lambda x, step: Normal(x + drift.round(), 1.0))
    with pytest.warns(UserWarning, match="no gradient reaches"):
        BootstrapFilter(rounded, 100).log_likelihood(Y)
    wrapped = model_with(lambda x, step: Normal(x + drift - 9 * ((x + drift) / 9).round(), 1.0))
    BootstrapFilter(wrapped, 100).log_likelihood(Y)


def test_a_parameter_that_is_read_late_gets_the_default_gradient():
    def gradient(from_step):
        slope = torch.tensor(0.5, requires_grad=True)

        def transition(x, step):
            if step.t < 3:
                return Normal((0.5 + (0 * slope if step.t >= from_step else 0)) * x, 0.8)
            return Normal(slope * x, 0.8)

        BootstrapFilter(model_with(transition), 200).log_likelihood(Y, seed=0).backward()
        return slope.grad

    torch.testing.assert_close(gradient(from_step=3), gradient(from_step=0))


def total(p, gradient="auto"):
    model = model_with(lambda x, step: Normal(p[0] * x, p[1]))
    return BootstrapFilter(model, 200).log_likelihood(Y, gradient=gradient, seed=0)


def test_a_hook_acts_once_on_the_combined_gradient():
    plain, hooked = (torch.tensor([0.5, 0.1], requires_grad=True) for _ in range(2))
    hooked.register_hook(lambda gradient: 3 * gradient)
    total(plain).backward()
    total(hooked).backward()
    torch.testing.assert_close(hooked.grad, 3 * plain.grad)


def test_gradients_that_cannot_be_combined_are_the_smoothed_one():
    p = torch.tensor([0.5, 0.7], requires_grad=True)
    expected = torch.autograd.grad(total(copy := p * 1), copy)[0]

    table = torch.nn.Embedding.from_pretrained(p.detach()[:, None], freeze=False, sparse=True)
    total(table(torch.arange(2))[:, 0]).backward()
    assert table.weight.grad.is_sparse
    number = torch.tensor(0.5 + 0.7j, requires_grad=True)
    total(torch.view_as_real(number)).backward()
    rows = torch.autograd.functional.jacobian(total, p, vectorize=True)
    total(checkpoint(torch.clone, p, use_reentrant=True)).backward()
    by_row = table.weight.grad.to_dense()[:, 0]
    for found in (by_row, torch.view_as_real(number.grad), rows, p.grad):
        torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)
