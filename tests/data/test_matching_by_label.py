"""Whatever has labels reaches its own row and unit of a `TimeSeries`, in any order."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Normal

from torchsmc import BootstrapFilter, StateSpaceModel, TimeSeries, learning
from torchsmc.data.continuation import continue_after

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Ledger(StateSpaceModel):
    """Its state is the time that has passed, and the latest input."""

    def initial(self):
        return {"elapsed": 0.0, "feed": 0.0}

    def transition(self, x, step):
        return {"elapsed": x["elapsed"] + step.dt, "feed": 0 * x["feed"] + step.inputs}

    def likelihood(self, x, step):
        return Normal(0 * x["elapsed"], 1.0)


PF = BootstrapFilter(Ledger(), 4)
NAMES = pytest.mark.parametrize("pens", [("c", "a", "b"), (30, 10, 20), (2, 0, 1)])


def herd(pens):
    frame = {"pen": pens * 2, "day": [0, 0, 0, 1, 1, 1], "mass": [0.0] * 6, "feed": [0.0] * 6}
    return TimeSeries.from_frame(frame, unit="pen", time="day", observed="mass", inputs="feed")


def by_name(pens, *values):
    """A row with these values for the pens, whose labels are sorted and so in another order."""
    return pd.Series(values, pens, dtype=float).sort_index()


def wide(pens, *values):
    return by_name(pens, *values).to_frame().T


@NAMES
def test_the_arrays_of_a_panel_follow_its_units(pens):
    y, times, inputs = wide(pens, 1, 2, 3), wide(pens, 4, 5, 6), wide(pens, 7, 8, 9)
    for data in (
        TimeSeries(y, times, inputs, units=pens),
        TimeSeries(y[list(pens)], times, inputs),
        TimeSeries(np.array([[1, 2, 3]]), times, inputs, units=pens),
    ):
        assert torch.cat([data.y, data.times, data.inputs]).flatten().tolist() == [*range(1, 10)]
    padded = pd.DataFrame(np.zeros((3, 3)), columns=pens)
    assert TimeSeries(padded, lengths=by_name(pens, 1, 2, 3)).lengths.tolist() == [1, 2, 3]


@NAMES
def test_what_follows_a_panel_reaches_its_own_unit(pens):
    state = PF.run(herd(pens)).state
    y, feed, days = by_name(pens, 0, 1, 2), by_name(pens, 4, 5, 6), by_name(pens, 7, 8, 9)
    later = TimeSeries(wide(pens, 0, 1, 2), [5], wide(pens, 4, 5, 6))
    for after in (PF.step(state, y, inputs=feed, time=5), PF.run(later, state=state).state):
        assert (after.previous_y.tolist(), after.mean["feed"].tolist()) == ([0, 1, 2], [4, 5, 6])
    for readings in (y, [0.0, 1.0, 2.0]):
        after = PF.step(state, readings, inputs=feed, time=days)
        assert after.mean["elapsed"].tolist() == [7, 8, 9]
        assert (after.previous_y.tolist(), after.mean["feed"].tolist()) == ([0, 1, 2], [4, 5, 6])
    for when in ({"num_steps": 1}, {"times": {pen: [9] for pen in pens[::-1]}}):
        future = PF.forecast(state, **when, inputs=wide(pens, 4, 5, 6), num_samples=1)
        assert future.states["feed"].flatten().tolist() == [4, 5, 6]


def test_a_branched_forecast_matches_its_inputs_to_the_units():
    pens = ("c", "a", "b")
    fit = learning.Chains(samples={"unused": torch.zeros(1, 2)}, acceptance_rate=torch.ones(1))
    options = {"start": 1, "future_inputs": wide(pens, 4, 5, 6), "num_samples": 2}
    future = learning.forecast(fit, lambda _: PF, herd(pens), **options)
    assert future.states["feed"][0, 0].tolist() == [4, 5, 6]


def test_times_and_inputs_follow_the_rows_of_y():
    y, times, inputs = pd.Series([0.0, 0, 0], [7, 4, 9]), {4: 2, 7: 1, 9: 3}, {9: 6, 4: 5, 7: 4}
    arrays = y, pd.Series(times), pd.Series(inputs)
    for data in (TimeSeries(*arrays), TimeSeries(*([x] for x in arrays))):
        assert torch.cat([data.times, data.inputs]).flatten().tolist() == [1, 2, 3, 4, 5, 6]


def test_ragged_inputs_keep_their_first_order_of_columns():
    frame = pd.DataFrame({"hay": [1.0], "oats": [2.0], "salt": [3.0]})
    early = TimeSeries([[0.0]] * 2, [[0]] * 2, [frame] * 2)
    late = TimeSeries([[0.0]] * 2, [[1]] * 2, [frame.iloc[:, ::-1]] * 2)
    assert continue_after(late, early.timeline.end()).inputs[0].tolist() == [[1, 2, 3]] * 2


def test_shared_inputs_stay_shared_in_a_minibatch_as_wide_as_they_are():
    inputs = torch.arange(6.0).reshape(3, 2)
    batch = TimeSeries([[0.0], [0.0] * 3, [0.0] * 2], inputs=inputs).select([0, 1])
    assert torch.equal(batch.inputs, inputs)
    assert torch.equal(batch.select([1]).inputs, inputs)


def test_a_mask_is_not_taken_for_the_units_0_and_1():
    data = TimeSeries([[0.0], [1.0, 2.0], [3.0]])
    for mask in (data.lengths > 1, [False, True, False]):
        with pytest.raises(TypeError, match="not by a mask"):
            data.select(mask)


def test_later_rows_cannot_change_the_unit_of_time():
    days = pd.date_range("2021-06-01", periods=2)
    end = TimeSeries([0.0], days[:1]).timeline.end()
    with pytest.raises(ValueError, match="count in hours, but the earlier ones in days"):
        continue_after(TimeSeries([0.0], days[1:], time_unit="h", max_dt=6), end)


def test_a_float_start_leaves_the_gaps_of_large_integers_exact():
    assert TimeSeries([0.0] * 3, 10**18 + np.array([0, 3, 8]), start=1e18).gaps.tolist() == [
        0,
        3,
        5,
    ]


def test_a_unit_named_by_a_number_and_by_its_text_gets_a_warning():
    with pytest.warns(UserWarning, match="taken as two units"):
        herd((7, "7", 8))
