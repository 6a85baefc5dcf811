"""Iterated filtering and profiles against exact maxima."""

import math

import numpy as np
import pytest
import torch
from scipy import optimize
from statsmodels.datasets import nile
from torch.distributions import LogNormal, Normal, Uniform

import torchsmc
from tests.exact import Level, model_with
from torchsmc import BootstrapFilter, learning
from torchsmc.learning.if2 import perturbed_filter
from torchsmc.learning.if2.mcap import adjusted_interval
from torchsmc.models import LinearGaussian

NILE = torch.tensor(nile.load_pandas().data["volume"].to_numpy(), dtype=torch.float32)
VARIANCES = {"level": Uniform(10.0, 30_000.0), "sensor": Uniform(100.0, 300_000.0)}


def local_level(level, sensor):
    return LinearGaussian(1.0, level, 1.0, sensor, 1100.0, 1e5, scalar=True)


def nile_filter(parameters):
    return BootstrapFilter(local_level(**parameters), 1000)


def kalman(level, sensor):
    return local_level(level, sensor).kalman_filter(NILE.double()).log_likelihood


@pytest.mark.slow
def test_the_maximum_on_the_nile():
    fit = learning.iterated_filtering(VARIANCES, nile_filter, NILE)
    truth = kalman(**{name: x.double() for name, x in fit.estimates.items()})
    best = truth[fit.log_likelihoods.argmax()]
    assert best > kalman(1469.1, 15099.0) - 0.3
    assert ((fit.log_likelihoods - truth) / fit.standard_errors).square().median() < 4
    assert fit.to_frame().iloc[0]["level"] == fit.best["level"] and "12 starts" in repr(fit)


@pytest.mark.slow
def test_the_profile_interval_on_the_nile():
    values = np.geomspace(120, 12_000, 16)
    found = learning.profile("level", values, VARIANCES, nile_filter, NILE, num_starts=2)
    sensors, top = torch.linspace(8000, 22_000, 60).double(), kalman(1469.1, 15099.0)

    def drop(level):
        return float(top - kalman(level, sensors).max()) - 1.92

    truth = [optimize.brentq(drop, *ends, rtol=0.01) for ends in ((100, 1469), (1469, 12_000))]
    assert np.allclose(np.log(found.interval), np.log(truth), atol=0.3)
    assert abs(math.log(found.estimate / 1469)) < 0.35
    assert torch.allclose(found.values, torch.tensor(values).float())


def test_monte_carlo_error_widens_the_interval():
    x = np.linspace(-3, 3, 15)
    clean = adjusted_interval(x, -(x**2) / 2, 0.95)
    assert np.allclose(clean["interval"], (-1.96, 1.96), atol=0.01)
    noisy = adjusted_interval(x, -(x**2) / 2 + 0.7 * (-1) ** np.arange(15), 0.95)
    assert noisy["curve"][1].max() - noisy["cutoff"] > 2.0
    assert adjusted_interval(x[5:], -(x[5:] ** 2) / 2, 0.95)["interval"][0] == -math.inf


def iid_normal(parameters, size=300):
    """Independent observations of mean `mean` and standard deviation `sd`."""
    model = model_with(likelihood=lambda x, step: Normal(parameters["mean"], parameters["sd"]))
    return BootstrapFilter(model, size)


PRIORS = {"mean": Normal(0.0, 10.0), "sd": LogNormal(0.0, 2.0)}
QUICK = {"num_starts": 3, "num_iterations": 40}


@pytest.mark.slow
@pytest.mark.parametrize("compile", [False, True])
def test_a_panel_shares_one_parameter_and_not_another(compile):
    y = torch.tensor([-3.0, 1.0, 4.0]) + torch.tensor([0.5, 1.0, 2.0]) * torch.randn(25, 3)
    priors = PRIORS | {"mean": Normal(torch.zeros(3), 10.0)}
    fit = learning.iterated_filtering(priors, iid_normal, y, compile=compile, **QUICK)
    top = Normal(y.mean(0), (y - y.mean(0)).square().mean().sqrt()).log_prob(y).sum()
    assert fit.best["mean"].shape == (3,) and fit.best["sd"].shape == ()
    assert top - 1 < fit.log_likelihood < top + 1e-3


def test_an_initial_value_parameter_is_perturbed_only_at_step_0():
    def build(p):
        model = model_with(
            initial=lambda: p["start"],
            transition=lambda x, step: p["pull"] * x,
            likelihood=lambda x, step: Normal(x, 0.1),
        )
        return BootstrapFilter(model, 500)

    priors = {"start": Uniform(0.0, 50.0), "pull": Uniform(0.0, 1.0)}
    y = 5 * 0.8 ** torch.arange(20.0)
    problem = learning.problem.Problem(priors, build, y, None)
    points = problem.space.draw(500).view(500, 1, 2)
    assert perturbed_filter.Swarm(problem, points, set(), None).start_only == {"start"}
    best = learning.iterated_filtering(priors, build, y, num_starts=3).best
    assert abs(best["start"] - 5) < 0.1 and abs(best["pull"] - 0.8) < 0.01


def test_an_impossible_start_does_not_affect_the_others():
    def build(p):
        likelihood = lambda x, step: Uniform(p["mean"] - 2, p["mean"] + 2)  # noqa: E731
        return BootstrapFilter(model_with(likelihood=likelihood), 100)

    options = {"initial_params": {"mean": [0.0, 1e4, 1.0]}, "perturbation": 0.1, **QUICK}
    fit = learning.iterated_filtering({"mean": PRIORS["mean"]}, build, [0.0, 1.0, 0.5], **options)
    assert fit.log_likelihoods[1] == -math.inf
    assert torch.allclose(fit.log_likelihoods[::2], torch.tensor(-3 * math.log(4)).double())


def test_ctrl_c_keeps_the_fit_so_far(monkeypatch):
    plain, calls = perturbed_filter.Swarm.filter, []

    def interrupted(*arguments):
        if len(calls) == 5:
            raise KeyboardInterrupt
        return calls.append(None) or plain(*arguments)

    monkeypatch.setattr(perturbed_filter.Swarm, "filter", interrupted)
    with pytest.warns(UserWarning, match="after 5 iterations"):
        fit = learning.iterated_filtering(PRIORS, iid_normal, torch.randn(10), **QUICK)
    assert fit.interrupted and len(fit.traces["sd"]) == 5 and fit.log_likelihood.isfinite()


def test_a_seed_repeats_and_progress_shows(capsys):
    options = {"seed": 1, "num_iterations": 3, "progress": True}
    first, second = (
        learning.iterated_filtering(PRIORS, iid_normal, [1.0, 2.0], **options) for _ in "ab"
    )
    assert torch.equal(first.estimates["sd"], second.estimates["sd"])
    assert "IF2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cooling": 2}, "cooling"),
        ({"perturbation": {"men": 1}}, "men"),
        ({"start_only": ["x"]}, "not among"),
        ({"num_starts": 0}, "num_starts"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(ValueError, match=words):
        learning.iterated_filtering(PRIORS, iid_normal, [1.0, 2.0], **options)


@pytest.mark.slow
def test_the_plots_show_the_fit():
    y = torch.randn(20)
    fit = learning.iterated_filtering(PRIORS, iid_normal, y, **QUICK)
    panel = torchsmc.plot.traces(fit).flat[1]
    assert panel.get_title() == "mean" and panel.lines[-1].get_ydata()[-1] == fit.best["mean"]
    with pytest.warns(UserWarning, match="not closed"):
        found = learning.profile("mean", y.mean() + torch.linspace(0, 1, 8), PRIORS, iid_normal, y)
    ax = torchsmc.plot.profile(found)
    assert ax.get_xlabel() == "mean" and ax.lines[-1].get_ydata()[0] == found.cutoff
    with pytest.raises(ValueError, match="at least 7"):
        learning.profile("pull", [0.1, 0.2], PRIORS, lambda p: BootstrapFilter(Level(), 5), y)


@pytest.mark.slow
@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_known_start_may_be_a_parameter_in_any_sampler(batch):
    def build(p):
        model = model_with(
            initial=lambda: {"level": 2 * p["half"], "age": 0.0},
            transition=lambda x, step: x | {"age": x["age"] + 1},
            likelihood=lambda x, step: Normal(x["level"] + x["age"], 0.5),
        )
        return BootstrapFilter(model, 100, compile=True)

    half = 1 + torch.rand(batch)
    priors, y = {"half": Normal(torch.zeros(batch), 10.0)}, torch.stack([2 * half, 2 * half + 1])
    assert (learning.iterated_filtering(priors, build, y).best["half"] - half).abs().max() < 0.05
    chains = learning.pmmh(priors, build, y)
    assert (chains.samples["half"].mean((0, 1)) - half).abs().max() < 0.06
    assert (learning.smc2(priors, build, y).posterior.mean["half"] - half).abs().max() < 0.06
    future = learning.forecast(chains, build, y, 1).states["level"]
    assert (future.mean((0, 1)) - 2 * half).abs().max() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 1e-4, 1.0])
def test_a_start_at_a_boundary_and_a_build_that_reuses_its_model(start):
    class Constant(torchsmc.StateSpaceModel):
        def initial(self):
            return self.level + self.shift

        def transition(self, x, step):
            return 0 * x + self.level + self.shift

        def likelihood(self, x, step):
            return Normal(x, 0.1)

    def build(p):
        model.level, model.shift = p["level"], p["shift"]
        return BootstrapFilter(model, 100)

    model, priors = Constant(), {"level": Uniform(0.0, 1.0), "shift": Uniform(0.0, 1.0)}
    options = {"initial_params": {"level": start, "shift": 1e-4}, "perturbation": {"shift": 0}}
    fit = learning.iterated_filtering(priors, build, torch.full((10,), 0.6), **options)
    assert abs(fit.best["level"] - 0.6) < 0.02
    assert torch.allclose(fit.estimates["shift"], torch.tensor(1e-4))
