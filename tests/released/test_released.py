"""What a release saved still opens and runs, and what it could import still imports."""

import copy
import importlib
import pickle
from pathlib import Path

import pytest
import torch

import torchsmc
from tests.released import make_later_pickles, make_pickles
from tests.released.make_pickles import Y, series_for
from torchsmc.moved import MOVED

MAKERS = {"0_1_0": make_pickles, "0_2_0": make_later_pickles}


def saved_by(release):
    return torch.load(Path(__file__).with_name(f"pickles_{release}.pt"), weights_only=False)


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
    assert pf.step(restored, y[3]).t == 3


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
def test_pickled_live_filters_go_on():
    saved = saved_by("0_2_0")
    for name, t in {"unstarted": -1, "eager": 2, "compiled": 2}.items():
        live = saved["live"][name]
        assert live.t == t
        live.update(0.5)
        assert live.t == t + 1 and live.mean.isfinite() and live.log_likelihood < 0
    in_order, reversed_ = saved["labelled live"], saved_by("0_2_0")["labelled live"]
    row = make_later_pickles.FRAME.iloc[3]
    in_order.update(row)
    reversed_.update(row[::-1])
    assert in_order.mean.equal(reversed_.mean)


@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
def test_pickled_fits_are_whole():
    saved = saved_by("0_2_0")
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
