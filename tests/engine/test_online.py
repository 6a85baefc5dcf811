"""`pf.online()`, on both paths."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal, Uniform

import torchsmc
from tests import exact
from tests.exact import NAN, SERIES, model_with
from torchsmc import BootstrapFilter, FilterState, GuidedFilter

pytestmark = pytest.mark.parametrize("compile", [False, True])


def assert_follows_run(pf, rows, y, inputs=None):
    live, result = pf.online(seed=4), pf.run(y, inputs=inputs, seed=4)
    for t, row in enumerate(rows):
        live.update(*row)
        for name in ("mean", "variance", "ess"):
            expected = torchsmc.tensors.pytree.tree_map(lambda x, t=t: x[t], getattr(result, name))
            torch.testing.assert_close(getattr(live, name), expected, rtol=1e-4, atol=1e-5)
        assert live.t == live.state.t == t
    assert live.log_likelihood.equal(result.log_likelihood)
    torch.testing.assert_close(live.state.particles, result.state.particles, rtol=0, atol=0)


@pytest.mark.slow
def test_it_is_a_run_one_row_at_a_time(compile):
    model, y, inputs = exact.skewed(gaps=True)
    y, inputs = y.repeat(2, 1), inputs.repeat(2, 1)
    pf = GuidedFilter(model, 300, compile=compile)
    assert_follows_run(pf, zip(y, inputs, strict=True), y, inputs)
    y = torch.stack([y, y.flip(0)], 1)
    assert_follows_run(pf, zip(y.numpy(), inputs.tolist(), strict=True), y, inputs)


def test_numbers_of_any_type_dicts_and_labels(compile):
    values = [0.1, 0.7, np.float32(0.3), 1, None, torch.tensor(0.9), np.array(0.2), NAN, 0.4]
    y = [NAN if x is None else float(x) for x in values]
    rows = [(x, {"push": 0.1 * t}) for t, x in enumerate(values)]
    pushes = {"push": [0.1 * t for t in range(len(y))]}
    assert_follows_run(BootstrapFilter(exact.Pair(), 100, compile=compile), rows, y, pushes)
    model, y = exact.chain()
    pf = BootstrapFilter(model, 100, resampler="independent_weighted", compile=compile)
    assert_follows_run(pf, [(x,) for x in y.tolist()], y)


def test_a_checkpoint_resumes_on_either_path(compile):
    pf = BootstrapFilter(exact.Level(), 3000, compile=compile)
    live = pf.online(seed=1)
    for y_t in SERIES[:3]:
        live.update(y_t)
    state, mean, kept = live.state, live.mean, live.mean.clone()
    saved = FilterState.from_state_dict(state.state_dict())
    other = BootstrapFilter(exact.Level(), 3000, compile=not compile).online(state=saved)
    twins = [pf.online(state=saved), pickle.loads(pickle.dumps(live))]
    assert twins[0].t == 2 and twins[0].log_likelihood == live.log_likelihood
    for y_t in SERIES[3:]:
        for each in (live, other, *twins):
            each.update(y_t)
    assert all(twin.state.particles.equal(live.state.particles) for twin in twins)
    assert state.particles.equal(saved.particles) and mean == kept
    assert abs(other.mean - exact.Level().kalman_filter(SERIES).mean[-1]) < 0.08
    assert pf.forecast(live.state, 2).states.shape == (2, 1000)


def test_each_kind_of_warning_comes_once(compile):
    model = model_with(likelihood=lambda x, step: Normal(x, 0.01))
    live = BootstrapFilter(model, 50, compile=compile).online(seed=0)
    with pytest.warns(torchsmc.DegeneracyWarning, match="collapsed") as caught:
        for y_t in (9.0, -9.0, 9.0, -9.0):
            live.update(y_t)
    assert len(caught) == 1
    model = model_with(likelihood=lambda x, step: Uniform(x - 3, x + 3))
    live = BootstrapFilter(model, 50, compile=compile).online(seed=0)
    with pytest.warns(torchsmc.DegeneracyWarning, match="zero at step 3") as caught:
        for y_t in (0.0, 0.0, 0.0, 99.0, 0.0):
            live.update(y_t)
    assert len(caught) == 1 and live.mean.isnan() and live.ess == 0
    assert live.log_likelihood == -torch.inf


def test_a_failed_update_changes_nothing(compile):
    model = model_with(transition=lambda x, step: Normal(x + step.inputs.log(), 1.0))
    live, clean = (BootstrapFilter(model, 50, compile=compile).online(seed=0) for _ in range(2))
    with pytest.raises(ValueError, match="nothing has been observed"):
        _ = live.mean
    for each in (live, clean) * 3:
        each.update(0.5, 1.0)
    for row, message in [
        ((0.5, -1.0), "transition produced NaN at step 3"),
        ((torch.inf, 1.0), "infinite"),
        (("high", 1.0), "numeric"),
        ((0.5,), "failed at step 3|NoneType"),
    ]:
        with pytest.raises((ValueError, AttributeError), match=message):
            live.update(*row)
        assert live.t == 2 and live.mean == clean.mean
    for each in (live, clean):
        each.update(0.1, 1.0)
    assert live.state.particles.equal(clean.state.particles)


def test_a_model_that_does_not_compile_goes_on_eagerly(compile):
    model = model_with(transition=lambda x, step: Normal(x if step.t < 3 else -x, 1.0))
    live = BootstrapFilter(model, 50, compile=compile).online()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for y_t in SERIES:
            live.update(y_t)
    assert [x.category for x in caught] == [torchsmc.CompileWarning] * compile and live.t == 5


def test_later_changes_to_the_model_leave_it_alone(compile):
    class Rising(exact.Level):
        def transition(self, x, step):
            return 0 * x + self.pull * self.scale

    model = Rising(1.0)
    model.scale = torch.ones(())
    live = BootstrapFilter(model, 10, compile=compile).online()
    for t, y in enumerate([0.0, 0.0, 0.0, NAN, 0.0]):
        live.update(y)
        assert t == 0 or live.mean == pytest.approx(1)
        model.pull, _ = model.pull + 1, model.scale.add_(1)


def test_rows_keep_the_order_of_labels_and_the_batch_of_the_first(compile):
    live, clean = (BootstrapFilter(exact.Level(), 50, compile=compile).online(0) for _ in range(2))
    row = pd.Series({"a": 1.0, "b": -1.0})
    for given in (row, row, row[::-1]):
        live.update(given), clean.update(row)
    with pytest.raises(ValueError, match=r"batch of shape \(3, 2\) out of one of shape \(2,\)"):
        live.update(np.zeros((3, 2)))
    assert live.t == 2 and live.mean.equal(clean.mean)
