"""A run that fails gives one warning, with the step and the remedy. A healthy one gives none."""

import pytest
import torch
from torch.distributions import Binomial, Independent, Normal, Poisson, Uniform

import torchsmc
from tests import exact, grid
from tests.exact import model_with, repeated
from torchsmc import BootstrapFilter, DegeneracyWarning, learning

pytestmark = pytest.mark.filterwarnings("error::torchsmc.DegeneracyWarning")

FIXED = {
    "alone": model_with(transition=lambda x, step: x),
    "in a dict": model_with(
        initial=lambda: {"x": Normal(0.0, 1.0), "mean": Normal(0.0, 1.0)},
        transition=lambda x, step: {"x": Normal(x["mean"], 1.0), "mean": x["mean"]},
        likelihood=lambda x, step: Normal(x["x"], 0.5),
    ),
    "in a vector": model_with(
        initial=lambda: Independent(Normal(torch.zeros(2), 1.0), 1),
        transition=lambda x, step: x + torch.tensor([0.0, 1.0]) * torch.randn_like(x),
        likelihood=lambda x, step: Normal(x[..., 0] + x[..., 1].sin(), 0.5),
    ),
}
HEALTHY = {
    "a counter": exact.Split(),
    "a known constant": model_with(
        initial=lambda: {"x": Normal(0.0, 1.0), "c": torch.tensor(0.7)},
        transition=lambda x, step: {"x": Normal(x["c"] * x["x"], 1.0), "c": x["c"]},
        likelihood=lambda x, step: Normal(x["x"], 1.0),
    ),
    "an extinct population": model_with(
        initial=lambda: Poisson(3.0), transition=lambda x, step: Binomial(x, 0.5)
    ),
    "a decay": model_with(transition=lambda x, step: 0.5 * x),
    "a lagged copy": model_with(
        initial=lambda: {"x": Normal(0.0, 1.0), "old": Normal(0.0, 1.0)},
        transition=lambda x, step: {"x": Normal(0.5 * x["old"], 1.0), "old": x["x"]},
        likelihood=lambda x, step: Normal(x["x"], 1.0),
    ),
}


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", FIXED)
def test_a_part_that_never_moves_collapses(name, compile, replayed):
    with pytest.warns(DegeneracyWarning, match=r"gets no noise.*by step \d+.*smc2") as caught:
        BootstrapFilter(FIXED[name], 200, compile=compile).run(3.5 + 0.5 * torch.randn(200))
    assert len(caught) == 1


@pytest.mark.parametrize("resampler", ["systematic", "independent"])
@pytest.mark.parametrize("name", HEALTHY)
def test_healthy_runs_are_quiet(name, resampler):
    y = HEALTHY[name].simulate(100)[1]
    assert BootstrapFilter(HEALTHY[name], 100, resampler=resampler).log_likelihood(y).isfinite()


@pytest.mark.parametrize("compile", [False, True])
def test_independent_resampling_loses_the_track(compile, replayed):
    pf = BootstrapFilter(exact.Level(1.0, 0.1, 0.1), 100, resampler="independent", compile=compile)
    pf.run(torch.zeros(10))
    with pytest.warns(DegeneracyWarning, match="lost the track at step 5") as caught:
        pf.run(torch.tensor([0.0] * 5 + [40.0] * 5))
    assert len(caught) == 1


@pytest.mark.parametrize("compile", [False, True])
def test_it_loses_the_track_under_a_noisy_sensor(compile):
    pf = BootstrapFilter(exact.Level(1.0, 0.1, 1.0), 100, resampler="independent", compile=compile)
    with pytest.warns(DegeneracyWarning, match="lost the track"):
        pf.run(torch.tensor([0.0] * 5 + [40.0] * 15))


def test_a_sharp_sensor_is_no_lost_track():
    model = exact.Level(1.0, 1.0, 0.01)
    result = BootstrapFilter(model, 100, resampler="independent").run(torch.arange(20.0).sin())
    assert (result.mean - torch.arange(20.0).sin()).abs().max() < 0.1


def test_smc2_collapses():
    def build(parameters):
        return BootstrapFilter(model_with(likelihood=lambda x, s: Normal(parameters["m"], 0.1)), 5)

    with pytest.warns(DegeneracyWarning, match=r"SMC\^2 collapsed at step 0"):
        learning.smc2({"m": Normal(0.0, 10.0)}, build, [50.0] * 3, num_samples=50, ess_threshold=0)


@pytest.mark.parametrize("sampler", [learning.pmmh, learning.particle_gibbs])
def test_chains_that_have_not_mixed(sampler):
    def build(parameters):
        return BootstrapFilter(exact.Level(**parameters), 5)

    with pytest.warns(DegeneracyWarning, match="has not mixed.*R-hat"):
        chains = sampler(grid.PRIORS, build, grid.Y, num_samples=6, warmup_steps=0, num_chains=2)
    assert "R-hat" in repr(chains) and "effective size" in repr(chains)


def test_r_hat_and_effective_size_match_arviz():
    import arviz

    draws = torch.randn(4, 600)
    for place in range(1, 600):
        draws[:, place] += 0.7 * draws[:, place - 1]
    chains = learning.Chains(samples={"a": draws}, acceptance_rate=torch.ones(4))
    data = chains.to_arviz()
    assert chains.effective_size["a"] == pytest.approx(float(arviz.ess(data)["a"]), rel=0.15)
    assert chains.r_hat["a"] == pytest.approx(float(arviz.rhat(data, method="z_scale")["a"]), 1e-3)


def test_one_hopeless_series_leaves_a_rejection_batch_running():
    model = model_with(likelihood=lambda x, step: Uniform(x - 2, x + 2))
    y = repeated(exact.SERIES, 2).clone()
    y[2, 1] = 99
    with pytest.warns(DegeneracyWarning, match="1 of 2 batch elements, first at step 2"):
        result = torchsmc.RejectionFilter(model, 20, -1.38, max_attempts=100).run(y)
    assert result.log_likelihood.isfinite().tolist() == [True, False]
    assert result.mean[:, 0].isfinite().all() and result.mean[2:, 1].isnan().all()
