"""`compile=True` against exact answers. Between them the cases cover every filter and resampler."""

import math
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.distributions import Normal, Uniform

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, assert_matches_kalman, assert_mean, model_with, repeated
from tests.gradients.test_gradients import weighted_scores
from torchsmc import AuxiliaryFilter, BootstrapFilter, FullyAdaptedFilter, GuidedFilter
from torchsmc.backends.inductor import torch_compat


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "resampler", "dtype", "gaps"),
    [
        (BootstrapFilter, "independent_weighted", torch.float32, True),
        (GuidedFilter, "residual", torch.float64, False),
        (AuxiliaryFilter, "stratified", torch.float32, False),
        (FullyAdaptedFilter, "multinomial", torch.float64, False),
    ],
)
def test_matches_kalman(kind, resampler, dtype, gaps, device):
    model, y, inputs = exact.skewed(dtype, device, gaps)
    assert_matches_kalman(kind(model, 12, resampler=resampler, compile=True), y, inputs, 4000)


def test_matches_the_forward_algorithm(device):
    model, y = exact.chain(device=device)
    result = BootstrapFilter(model, 60, resampler="independent", compile=True).run(repeated(y, 400))
    increments, beliefs = model.forward_algorithm(y)
    mean = beliefs @ torch.arange(3.0, device=device)
    exact.assert_filters_exactly(result, increments, mean, bias=2 / 60)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "resampler"),
    [(AuxiliaryFilter, "systematic"), (BootstrapFilter, "independent_weighted")],
)
def test_score_matches_kalman(kind, resampler, monkeypatch, request):
    if kind is AuxiliaryFilter:  # Each missing-data pattern is a graph; the other case builds.
        request.getfixturevalue("replayed")
        monkeypatch.setattr("tests.gradients.test_gradients.Y", SERIES)
    assert_mean(
        *weighted_scores(
            lambda model: kind(model, 15, resampler=resampler, ess_threshold=1, compile="inductor")
        )
    )


@pytest.mark.slow
def test_one_program_serves_every_value_length_and_instance(monkeypatch):
    built = []
    original = torch_compat.compile_function
    monkeypatch.setattr(
        torch_compat, "compile_function", lambda *a: built.append(1) or original(*a)
    )

    class Drifting(exact.Level):
        def transition(self, x, step):
            return Normal(self.pull * x + math.cos(1.2 * step.t), self.noise)

    def check(pf, steps):
        model = pf.model
        y = model.simulate(steps)[1]
        drift = [0.0]
        for t in range(1, steps):
            drift.append(model.pull * drift[-1] + math.cos(1.2 * t))
        truth = model.kalman_filter(y - torch.tensor(drift)).log_likelihood
        totals = torch.stack([pf.log_likelihood(y) for _ in range(40)])
        assert_mean(totals + totals.var() / 2, truth)
        assert pf.log_likelihood(y, seed=1) == pf.log_likelihood(y, seed=1)

    pf = BootstrapFilter(Drifting(0.5, 1.0, torch.tensor(1.0)), 2000, compile="inductor")
    check(pf, 7)
    count, pf.model.pull = len(built), -0.9
    pf.model.sensor.fill_(2.0)
    check(pf, 300)
    check(BootstrapFilter(Drifting(1.0, 0.5, torch.tensor(0.7)), 2000, compile="inductor"), 20)

    def build(parameters):
        model = Drifting(0.5, 1.0, parameters["log_sensor"].exp())
        return BootstrapFilter(model, 2000, compile="inductor")

    prepared = torchsmc.prepare(build, {"log_sensor": 0.0}, SERIES)
    for value in torch.tensor([-0.5, 0.2, 0.9]):
        expected = build({"log_sensor": value}).log_likelihood(SERIES, seed=1)
        assert prepared.log_likelihood({"log_sensor": value}, seed=1) == expected
    assert len(built) == count > 0


def test_a_large_filter_that_branches_on_the_host():
    model, y = exact.Level(), exact.Level().simulate(30)[1]
    pf = BootstrapFilter(model, 20_000, compile=True)
    results = [pf.run(y, history=True) for _ in range(30)]
    truth = model.kalman_filter(y)
    assert_mean(torch.stack([result.mean for result in results]), truth.mean, bias=2e-3)
    assert_mean(torch.stack([r.log_likelihood for r in results]), truth.log_likelihood, bias=0.01)
    stayed = (results[0].ancestors[1:] == torch.arange(20_000)).all(1)
    assert torch.equal(stayed, results[0].ess[:-1] >= 10_000)


def test_errors_are_reported_as_in_an_eager_run():
    model = model_with(
        transition=lambda x, step: Normal(x + step.inputs, 1.0),
        likelihood=lambda x, step: Uniform(x - 3, x + 3),
    )
    pf, y = BootstrapFilter(model, 50, compile=True), torch.tensor([[0, 0], [0.5, 99], [NAN, 0.1]])
    with pytest.warns(torchsmc.DegeneracyWarning, match="at step 1"):
        result = pf.run(y, inputs=[0.0, 0.0, 0.0])
    assert result.log_likelihood.isfinite().tolist() == [True, False]
    assert result.mean[-1].isnan().tolist() == [False, True]
    assert result.log_likelihood_increments[2, 0] == 0
    with pytest.raises(torchsmc.ModelError, match="transition produced NaN at step 2"):
        pf.run(y, inputs=[0.0, 0.0, NAN])


def test_a_dict_simulator_with_draws_that_do_not_fuse():
    def transition(x, step):
        x["left"] -= (gone := torch.distributions.Binomial(x["left"], 0.3).sample())
        return {
            "left": x["left"] - torch.distributions.Binomial(x["left"], 0.3).sample(),
            "gone": gone,
        }

    model = model_with(
        initial=lambda: {"left": torch.tensor(100.0), "gone": torch.tensor(0.0)},
        transition=transition,
        likelihood=lambda x, step: torch.distributions.Poisson(x["gone"] + 1),
    )
    pf = BootstrapFilter(model, 4000, compile=True)
    first, second = (pf.run([NAN] * 3, seed=2).state.particles["left"] for _ in range(2))
    assert torch.equal(first, second)
    assert_mean(first, 100 * 0.7**4)
    assert_mean((first - 100 * 0.7**4) ** 2, 100 * 0.7**4 * (1 - 0.7**4))


def counting():
    calls = []
    return lambda x, step: calls.append(1) or Normal(x + 1e-6 * len(calls), 1.0)


@pytest.mark.parametrize(
    ("transition", "reason"),
    [
        (lambda x, step: Normal(x if step.t < 3 else -x, 1.0), "into Python"),
        (lambda x, step: Normal(torch.from_numpy(x.numpy() / 2), 1.0), "into Python"),
        (lambda x, step: Normal(x + 0 * x[x > -99].mean(), 1.0), "depends on the data"),
        (counting(), "keeps state"),
    ],
)
def test_what_cannot_be_compiled_warns_once_and_runs_eagerly(transition, reason):
    model = model_with(transition=transition)
    pf = BootstrapFilter(model, 50, compile=True)
    with pytest.warns(torchsmc.CompileWarning, match=reason) as caught:
        totals = [pf.log_likelihood(SERIES, seed=0) for _ in range(2)]
    assert len(caught) == 1
    eager = BootstrapFilter(model, 50).log_likelihood(SERIES, seed=0)
    assert torch.allclose(torch.stack(totals), eager, atol=1e-3)


@pytest.mark.slow
def test_only_inductor_needs_a_compiler(tmp_path):
    program = """
import warnings, torch, torchsmc
y = torch.tensor([1.0, 2.0], requires_grad=True)
model = torchsmc.models.ARCH(1, 0.1, 3)
with warnings.catch_warnings(action="error", category=torchsmc.CompileWarning):
    pf = torchsmc.BootstrapFilter(model, 50, compile=True)
    pf.log_likelihood(y, gradient="pathwise").backward()
filters = [torchsmc.BootstrapFilter(model, 50, compile=c) for c in (False, "inductor")]
totals = [pf.log_likelihood(y, seed=0, gradient="pathwise") for pf in filters]
assert totals[0] == totals[1]
"""
    hidden = {"CXX": str(tmp_path / "none"), "TORCHINDUCTOR_CACHE_DIR": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | hidden,
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=True,
    )
    assert "CompileWarning" in done.stderr and "C++ compiler" in done.stderr


@pytest.mark.slow
def test_a_batch_of_four_under_a_gradient_with_two_like_draws():
    """Signed overflow in the generator would crash it, and merged draws would cancel."""
    a = torch.full((4,), 0.5, requires_grad=True)
    model = model_with(
        transition=lambda x, step: a * x + torch.randint_like(x, 5) - torch.randint_like(x, 5)
    )

    def gradients(pf):
        totals = (
            pf.log_likelihood(repeated(SERIES, 4), gradient="pathwise").sum() for _ in range(40)
        )
        return torch.cat([torch.autograd.grad(total, a)[0] for total in totals])

    eager, compiled = (
        gradients(BootstrapFilter(model, 200, compile=c)) for c in (False, "inductor")
    )
    assert_mean(compiled - eager, 0.0)
