"""Data as people hold it, with labels on its rows and columns."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch.distributions import Normal

from tests import exact
from torchsmc import BootstrapFilter

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DATES = pd.date_range("2020-01-01", periods=6)
Y, PUSH = pd.Series(exact.SERIES.numpy(), DATES), pd.Series(np.arange(6.0) / 5, DATES)
PF = BootstrapFilter(exact.model_with(transition=lambda x, s: Normal(x + s.inputs, 1.0)), 20)


def as_xarray(series):
    return xr.DataArray(series.to_numpy(), {"time": series.index}, ["time"])


@pytest.mark.parametrize("holder", [pd.Series, as_xarray])
def test_inputs_in_another_order_are_aligned(holder):
    expected = PF.log_likelihood(Y.to_numpy(), inputs=PUSH.to_numpy(), seed=0)
    assert PF.log_likelihood(holder(Y), inputs=holder(PUSH[::-1]), seed=0) == expected
    pf = BootstrapFilter(exact.Pair(), 20)
    means = [pf.smooth(Y, inputs={"push": holder(u)}, seed=0).mean for u in (PUSH, PUSH[::-1])]
    assert torch.equal(means[0]["pushed"], means[1]["pushed"])


def test_columns_in_another_order_are_aligned():
    y, push = pd.DataFrame({"a": Y, "b": -Y}), pd.DataFrame({"a": PUSH, "b": -PUSH})
    assert torch.equal(*(PF.log_likelihood(y, inputs=u, seed=0) for u in (push, push[["b", "a"]])))


def test_inputs_with_other_labels_go_by_position():
    with pytest.warns(UserWarning, match="matched by position"):
        total = PF.log_likelihood(Y, inputs=PUSH.shift(3, "D"), seed=0)
    assert total == PF.log_likelihood(Y, inputs=PUSH.reset_index(drop=True), seed=0)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (DATES[::-1], "out of order at step 1.*sort_index"),
        (DATES[::-1].strftime("%Y-%m-%d"), "out of order at step 1"),
        (DATES.to_period()[[0, 1, 3, 2, 4, 5]], "out of order at step 3"),
        (DATES[[0, 1, 1, 2, 3, 4]], "repeat at step 2.*groupby"),
    ],
)
def test_dates_that_run_backwards_or_repeat(index, message):
    with pytest.warns(UserWarning, match=message):
        BootstrapFilter(exact.Level(), 20).run(Y.set_axis(index))


def test_every_result_has_a_frame_with_the_dates():
    model, y = exact.Level().linear(), as_xarray(Y)
    pf = BootstrapFilter(model, 20)
    for result in (pf.run(y), pf.smooth(y), model.kalman_filter(y), model.kalman_smoother(y)):
        frame = result.to_frame()
        assert frame.index.equals(DATES) and np.allclose(frame["mean"], result.mean)
    future = pf.forecast(pf.run(y).state, 6)
    frame = future.to_frame(DATES.shift(6))
    assert np.allclose(frame["observation.mean"], future.observations.mean(1), atol=1e-5)
    assert (frame["state.q0.05"] < frame["state.q0.95"]).all() and frame.index[0] > DATES[-1]
