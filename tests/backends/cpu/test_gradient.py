"""The CPU kernel's backward pass, against finite differences, eager and exact gradients."""

import gc

import pytest
import torch
from torch.distributions import (
    Beta,
    Categorical,
    Dirichlet,
    Gamma,
    LogNormal,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
    StudentT,
)

import torchsmc
from tests import exact
from tests.exact import FILTERS, NAN, assert_mean, z_scores
from tests.gradients.test_gradients import Y, weighted_scores
from torchsmc import BootstrapFilter, CompileWarning, StateSpaceModel
from torchsmc.backends.cpu.gradient.autograd_function import FinishedRun
from torchsmc.compiler.trace.filter_steps import StepTracer

COUNTS = torch.tensor([1.0, 0.0, 3.0, NAN, 2.0], dtype=torch.float64)


class Model(StateSpaceModel):
    def __init__(self, start, move, likelihood):
        super().__init__()
        self.initial, self.transition, self.likelihood = start, move, likelihood


def pathwise(pf, y, **options):
    return pf.log_likelihood(y, gradient="pathwise", **options)


@pytest.mark.slow
@pytest.mark.parametrize("resampler", ["systematic", "residual", "independent_weighted"])
@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("threshold", [0.7, 1])
def test_score_matches_kalman(kind, resampler, threshold):
    options = {"resampler": resampler, "ess_threshold": threshold, "compile": True}
    assert_mean(*weighted_scores(lambda model: kind(model, 15, **options), gradient="pathwise"))


def test_the_variational_gradient_has_the_eager_bias():
    def scores(compile):
        def make(model):
            return BootstrapFilter(model, 15, ess_threshold=1, compile=compile)

        return weighted_scores(make, gradient="variational")

    (found, truth), (expected, _) = scores(True), scores(False)
    assert z_scores(found, truth).max() > 10
    assert_mean(found - expected, 0.0)


def smooth_models(p):
    def start():
        return Normal(p[0], p[1].exp())

    def rotate(x, step):
        matrix = torch.stack([p[:2], p[1:] * 0.5])
        covariance = torch.diag(p[1:].exp()) + 0.1
        return MultivariateNormal(x @ matrix.T + step.inputs[..., None], covariance)

    def wave(x, step):
        return Normal(torch.tanh(p[0] * x) + p[2] * torch.cos(1.2 * step.t + p[1]), p[1].exp())

    def choose(x, step):
        return Normal(torch.where(x > 0, x.sqrt() * p[0], p[2] * x.detach().detach() * 0), 0.5)

    return {
        "waves": Model(start, wave, lambda x, step: StudentT(3 + p[2], x, 1 + step.inputs**2)),
        "counts": Model(start, wave, lambda x, step: Poisson(torch.logaddexp(x, p[2]).exp())),
        "spread": Model(start, wave, lambda x, step: NegativeBinomial(p[2].exp(), logits=x)),
        "branches": Model(start, choose, lambda x, step: Normal(x.clamp(max=1.0), p[2].exp())),
        "vectors": Model(
            lambda: MultivariateNormal(p[:2], torch.eye(2, dtype=p.dtype)),
            rotate,
            lambda x, step: Normal(x.softmax(-1)[..., 0] + x.norm(dim=-1), 1.0),
        ),
        "tables": Model(
            lambda: {"regime": Categorical(torch.ones(3)), "level": start()},
            lambda x, step: {
                "level": LogNormal(p[x["regime"]] * x["level"].sin(), 0.3),
                "regime": Categorical(torch.ones(3, 3)[x["regime"]]),
            },
            lambda x, step: Normal(x["level"] + p[step.t % 3], 1.0),
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["waves", "counts", "spread", "branches", "vectors", "tables"])
def test_without_resampling_it_is_the_derivative_of_the_value(name):
    def total(p, inputs):
        pf = BootstrapFilter(smooth_models(p)[name], 300, ess_threshold=0, compile=True)
        return pathwise(pf, COUNTS, inputs=inputs, seed=1)

    p = torch.tensor([0.4, -0.3, 0.7], dtype=torch.float64, requires_grad=True)
    inputs = torch.linspace(-1, 1, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(total, (p, inputs), rtol=1e-5, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "move",
    [
        lambda x, a: Gamma(a + x, 2.0),
        lambda x, a: Beta(a, 1 + x),
        lambda x, a: Dirichlet(torch.stack([a + x, 2 * a + 0 * x], -1)).rsample()[..., 0],
        lambda x, a: Poisson(a + 0.3 * x),
        lambda x, a: Normal(a * x.detach() + 0.2 * x, 0.3).rsample().abs(),
    ],
)
def test_draws_have_the_eager_gradient(move):
    def scores(compile):
        a = torch.full((4000,), 0.8, requires_grad=True)
        model = Model(
            lambda: Gamma(a, 1.0), lambda x, step: move(x, a), lambda x, step: Normal(x, 1.0)
        )
        pathwise(BootstrapFilter(model, 8, compile=compile), Y[:4]).sum().backward()
        return a.grad

    assert_mean(scores(True) - scores(False), 0.0)


def test_a_start_that_cannot_be_traced_is_eager_and_has_its_gradient(monkeypatch):
    def traces(*args, **options):
        return {kind: x for kind, x in original(*args, **options).items() if kind is not None}

    original = StepTracer.traces
    monkeypatch.setattr(StepTracer, "traces", traces)

    def total(a):
        model = Model(
            lambda: Normal(a, 1.0),
            lambda x, step: Normal(a * x, 1.0),
            lambda x, step: Normal(x, 1.0),
        )
        return pathwise(BootstrapFilter(model, 50, ess_threshold=0, compile=True), COUNTS, seed=2)

    assert torch.autograd.gradcheck(total, torch.tensor(0.6, dtype=torch.float64).requires_grad_())


def test_a_write_in_place_keeps_its_gradient():
    def move(x, step):
        both = torch.zeros_like(torch.stack([x, x], -1))
        both[..., 0] = a * x
        both[..., 1] -= x.sin()
        return both.sum(-1)

    a = torch.tensor(0.5, requires_grad=True)
    model = Model(lambda: torch.tensor(0.3), move, lambda x, step: Normal(x, 1.0))
    totals = (pathwise(BootstrapFilter(model, 4, compile=c), Y) for c in (False, True))
    assert torch.allclose(*(torch.autograd.grad(total, a)[0] for total in totals))


def test_the_history_is_freed_with_the_result():
    model = exact.Level(torch.tensor(0.8, requires_grad=True))
    total = pathwise(BootstrapFilter(model, 20, compile=True), Y)
    before = sum(type(x) is FinishedRun for x in gc.get_objects())
    del total
    assert sum(type(x) is FinishedRun for x in gc.get_objects()) == before - 1


def test_y_gets_its_gradient():
    def total(y):
        model = exact.Level(torch.tensor(0.8, dtype=torch.float64))
        pf = BootstrapFilter(model, 50, ess_threshold=0, compile=True)
        return pathwise(pf, y.where(Y == Y, NAN), seed=2)

    assert torch.autograd.gradcheck(total, Y.nan_to_num().double().requires_grad_())


def test_a_run_can_be_taken_backwards_twice():
    a = torch.tensor(0.8, requires_grad=True)
    model = Model(lambda: Gamma(a, 1.0), lambda x, _: Gamma(a + x, 2), lambda x, _: Normal(x, 1))
    total = pathwise(BootstrapFilter(model, 50, compile=True), Y)
    first, second = (torch.autograd.grad(total, a, retain_graph=True)[0] for _ in range(2))
    assert first == second != 0


@pytest.mark.filterwarnings("ignore:a parameter moves an edge")
def test_an_impossible_batch_element_spoils_no_other():
    width = torch.tensor([0.01, 9.0], requires_grad=True)
    model = Model(
        lambda: Normal(0.0, 0.1),
        lambda x, step: Normal(x, 0.01 * width),
        lambda x, step: torch.distributions.Uniform(x - width, x + width),
    )
    with pytest.warns(torchsmc.DegeneracyWarning):
        total = pathwise(BootstrapFilter(model, 50, compile=True), Y)
    total[1].backward()
    assert total[0] == -torch.inf
    assert width.grad[0] == 0
    assert width.grad[1].isfinite() and width.grad[1] != 0


def test_a_second_derivative_is_eager_and_warns():
    def hessian(compile):
        def total(p):
            pf = BootstrapFilter(exact.Level(p[0], p[1].exp()), 40, compile=compile)
            return pathwise(pf, Y, seed=5)

        return torch.autograd.functional.hessian(total, torch.tensor([0.7, 0.1]))

    with pytest.warns(CompileWarning, match="second derivative"):
        found = hessian(True)
    assert torch.allclose(found, hessian(False), rtol=1e-4)


def test_a_resampler_of_ones_own_is_eager_and_warns():
    class Mine(torchsmc.IndependentResampler):
        def resample(self, *args, **options):
            return super().resample(*args, **options)

    model = exact.Level(torch.tensor(0.8, requires_grad=True))
    with pytest.warns(CompileWarning, match="resampler"):
        assert pathwise(BootstrapFilter(model, 20, resampler=Mine(), compile=True), Y).requires_grad
