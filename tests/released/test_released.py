"""What a release saved still opens and runs, and what it could import still imports."""

import copy
import importlib
import pickle
from pathlib import Path

import pytest
import torch
from pyro.infer import MCMC
from torch.distributions import LogNormal
from torch.testing import assert_close

import torchsmc
from tests.released import make_later_pickles, make_pickles, make_pickles_0_3_0
from tests.released.make_pickles import Y
from tests.released.make_pickles_0_3_0 import COMPILED, EAGER, NAMED, draws_of, series_for
from torchsmc.moved import MOVED

MAKERS = {"0_1_0": make_pickles, "0_2_0": make_later_pickles, "0_3_0": make_pickles_0_3_0}
LATER = ["0_2_0", "0_3_0"]


def saved_by(release):
    return torch.load(Path(__file__).with_name(f"pickles_{release}.pt"), weights_only=False)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
@pytest.mark.parametrize(
    ("release", "name"), [(key, name) for key, maker in MAKERS.items() for name in maker.filters()]
)
def test_a_pickled_filter_goes_on_from_its_pickled_state(release, name):
    pf, result, continued = saved_by(release)["runs"][name]
    y, fresh = series_for(name), MAKERS[release].filters()[name]
    for same in (pf, pickle.loads(pickle.dumps(pf)), copy.deepcopy(pf), fresh):
        assert torch.allclose(same.run(y[3:], state=result.state).log_likelihood, continued)
    assert torch.allclose(pf.run(y[:3], seed=1).ess, result.ess)
    assert len(result.to_frame()) == 3 and repr(result) and repr(pf)
    restored = torchsmc.FilterState.from_state_dict(result.state.state_dict())
    row = y[3] if isinstance(y, torch.Tensor) else y.iloc[3]
    assert pf.step(restored, row).t == 3


@pytest.mark.parametrize("release", MAKERS)
def test_other_pickled_results_are_whole(release):
    saved = saved_by(release)
    assert len(saved["forecast"].to_frame()) == 2
    for name in ("paths", "marginals"):
        assert saved[name].quantile(0.5).shape == Y.shape
    assert saved["kalman"].to_frame()["mean"].tolist() == saved["kalman"].mean.tolist()
    smoother, state = saved["lagged"]
    assert smoother.step(state, Y[1]).filtered.t == 1
    assert torch.allclose(saved["sample"].mean, (-Y).softmax(0) @ Y)
    assert saved["static"].mean.isfinite() and saved["smc2"].log_evidence.isfinite()
    assert "R-hat" in repr(saved["chains"]) and saved["step"] == torchsmc.Step(3)
    assert saved["errors"].mean.shape == Y.shape and repr(saved["comparison"])


@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
@pytest.mark.parametrize("release", LATER)
def test_pickled_live_filters_go_on(release):
    saved = saved_by(release)
    for name, t in {"unstarted": -1, "eager": 2, "compiled": 2}.items():
        live = saved["live"][name]
        assert live.t == t
        live.update(0.5)
        assert live.t == t + 1 and live.mean.isfinite() and live.log_likelihood < 0
    in_order, reversed_ = saved["labelled live"], saved_by(release)["labelled live"]
    row = make_later_pickles.FRAME.iloc[3]
    in_order.update(row)
    reversed_.update(row[::-1])
    assert in_order.mean.equal(reversed_.mean)


@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
@pytest.mark.parametrize("release", LATER)
def test_pickled_fits_are_whole(release):
    saved = saved_by(release)
    assert len(saved["fit"].to_frame()) == 2 and set(saved["fit"].best) == {"pull", "sensor"}
    assert len(saved["profile"].to_frame()) == 7 and "interval" in repr(saved["profile"])
    assert saved["gibbs"].states.shape == (4, 4, len(Y))
    assert len(saved["periodic forecast"].to_frame()) == 2
    assert saved["recipe"].handles_gaps
    pf, result = saved["compiled"]
    assert pf.run(Y[3:], state=result.state).log_likelihood < result.log_likelihood
    for name in ("chains", "smc2"):
        future = torchsmc.learning.forecast(saved[name], make_pickles.build, Y, 2, num_samples=5)
        assert future.observations.shape == (2, 5)


@pytest.fixture(scope="module")
def saved_0_3_0():
    return saved_by("0_3_0")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning", "ignore:.*R-hat")
@pytest.mark.parametrize("name", EAGER)
def test_an_eager_fit_resumes_with_the_draws_that_its_release_gave(saved_0_3_0, name):
    saved = saved_0_3_0["eager fits"][name]
    assert_close(draws_of(saved["fit"]), saved["draws"], rtol=0, atol=0)
    for fit in (saved["fit"], pickle.loads(pickle.dumps(saved["fit"]))):
        assert_close(draws_of(EAGER[name].resume(fit)), saved["resumed"], rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning", "ignore:.*R-hat")
@pytest.mark.parametrize("name", COMPILED)
def test_a_compiled_fit_resumes(saved_0_3_0, name):
    """Only the distribution of a compiled run is promised, so the new draws are not compared."""
    saved = saved_0_3_0["compiled fits"][name]
    fit, case = saved["fit"], COMPILED[name]
    assert_close(draws_of(fit), saved["draws"], rtol=0, atol=0)
    longer = case.resume(fit)
    if isinstance(fit, torchsmc.learning.SMC2Result):
        assert len(longer.posteriors) == len(case.y) and longer.log_evidence.isfinite()
        assert longer.ess[: len(fit.ess)].equal(fit.ess)
        return
    for parameter, earlier in fit.samples.items():
        draws = longer.samples[parameter]
        assert draws.shape == saved["resumed"]["samples"][parameter].shape
        assert draws[:, : earlier.shape[1]].equal(earlier) and draws.isfinite().all()
        assert not draws[:, -1].equal(earlier[:, -1])


def test_pickled_chains_that_condition_on_paths_still_do(saved_0_3_0):
    with pytest.raises(ValueError, match="compile=True"):
        EAGER["pmmh panel"].resume(saved_0_3_0["compiled fits"]["pmmh paths"]["fit"])


@pytest.mark.parametrize("name", ["pmmh", "gibbs", "smc2"])
def test_a_pickled_fit_remembers_its_data_and_priors(saved_0_3_0, name):
    fit, case = saved_0_3_0["eager fits"][name]["fit"], EAGER[name]
    with pytest.raises(ValueError, match="y differs"):
        case._replace(y=case.y + 1).resume(fit)
    with pytest.raises(ValueError, match="'sensor' differs"):
        case._replace(priors=case.priors | {"sensor": LogNormal(1.0, 0.5)}).resume(fit)


@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
def test_a_checkpoint_goes_on_as_its_state_did(saved_0_3_0):
    for name, (pf, _, continued) in saved_0_3_0["runs"].items():
        state = torchsmc.FilterState.from_state_dict(saved_0_3_0["checkpoints"][name])
        assert torch.allclose(pf.run(series_for(name)[3:], state=state).log_likelihood, continued)


@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
def test_pickled_live_filters_remember_their_labels():
    row = make_later_pickles.FRAME.iloc[3]
    in_order, reversed_ = (saved_by("0_3_0")["live on frames"] for _ in range(2))
    for name, live in in_order.items():
        live.update(row)
        reversed_[name].update(row[::-1])
        assert live.t == 3 and live.log_likelihood.equal(reversed_[name].log_likelihood)


def test_pickled_sums_blocks_and_named_forecasts_are_whole(saved_0_3_0):
    smoother, state, estimate = saved_0_3_0["additive"]
    assert torch.allclose(smoother.step(state, Y[2]).estimate, estimate)
    blocks = saved_0_3_0["runs"]["block"][1]
    assert torch.allclose(blocks.block_ess.amin(-1), blocks.ess)
    observations = saved_0_3_0["named forecast"].observations
    assert {name: x.shape for name, x in observations.items()} == dict.fromkeys(NAMED, (2, 4))


@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
def test_pickled_pyro_objects_go_on():
    saved = saved_by("0_3_0")
    assert saved["hmm"].log_prob(Y).isfinite() and saved["hmm"].sample().shape == Y.shape
    assert saved["named hmm"].log_prob(NAMED).isfinite()
    mcmc = saved["mcmc"]
    assert mcmc.get_samples()["pull"].shape == (4,)
    again = MCMC(mcmc.kernel, num_samples=3, warmup_steps=2, disable_progbar=True)
    again.run(Y)
    assert again.get_samples()["pull"].shape == (3,)


def test_old_module_paths():
    for old in MOVED:
        assert importlib.import_module(f"torchsmc.{old}").__name__ == f"torchsmc.{old}"
    from torchsmc._core.series import Step
    from torchsmc.filters.result import FilterResult
    from torchsmc.sample import WeightedSample

    assert (Step, FilterResult) == (torchsmc.Step, torchsmc.FilterResult)
    assert WeightedSample is torchsmc.sample.WeightedSample is torchsmc.WeightedSample
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("torchsmc._core.nothing")
