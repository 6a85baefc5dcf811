"""What release 0.1.0 saved still opens and runs, and what it could import still imports."""

import copy
import importlib
import pickle
from pathlib import Path

import pytest
import torch

import torchsmc
from tests.released.make_pickles import Y, filters, series_for
from torchsmc.moved import MOVED


@pytest.fixture(scope="module")
def saved():
    return torch.load(Path(__file__).with_name("pickles_0_1_0.pt"), weights_only=False)


@pytest.mark.filterwarnings("ignore::torchsmc.DegeneracyWarning")
@pytest.mark.parametrize("name", filters())
def test_a_pickled_filter_goes_on_from_its_pickled_state(saved, name):
    pf, result, continued = saved["runs"][name]
    y = series_for(name)
    for same in (pf, pickle.loads(pickle.dumps(pf)), copy.deepcopy(pf), filters()[name]):
        assert torch.allclose(same.run(y[3:], state=result.state).log_likelihood, continued)
    assert torch.allclose(pf.run(y[:3], seed=1).ess, result.ess)
    assert len(result.to_frame()) == 3 and repr(result) and repr(pf)
    restored = torchsmc.FilterState.from_state_dict(result.state.state_dict())
    assert pf.step(restored, y[3]).t == 3


def test_other_pickled_results_are_whole(saved):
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
