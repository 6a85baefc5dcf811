"""Dates and the names of units, from the data through states, results, forecasts and fits."""

import io
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from torch.distributions import Normal, Uniform

from torchsmc import (
    BootstrapFilter,
    FilterState,
    StateSpaceModel,
    TimeSeries,
    learning,
    plot,
    smoothing,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::torchsmc.DegeneracyWarning")


class Stopwatch(StateSpaceModel):
    """Its state is the time that has passed, and the number of steps that it took."""

    def initial(self):
        return {"elapsed": 0.0, "steps": 0.0}

    def transition(self, x, step):
        return {"elapsed": x["elapsed"] + step.dt, "steps": x["steps"] + 1}

    def likelihood(self, x, step):
        return Normal(0 * x["elapsed"], 1.0)


PF = BootstrapFilter(Stopwatch(), 4)


def dates(*days):
    return pd.Timestamp("2022-10-01", tz="America/Lima") + pd.to_timedelta(list(days), "D")


def wells(names="aabab", days=(0, 1, 2, 4, 7), **options):
    frame = pd.DataFrame({"well": list(names), "date": dates(*days), "depth": np.float32(0)})
    return TimeSeries.from_frame(frame, unit="well", time="date", observed="depth", **options)


def through_a_file(state):
    torch.save(state.state_dict(), file := io.BytesIO())
    return FilterState.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


def test_the_frames_of_a_panel_are_long():
    result = pickle.loads(pickle.dumps(PF.run(wells())))
    expected = list(zip("aaabb", dates(0, 1, 4, 2, 7), strict=True))
    for frame in (result.to_frame(), PF.smooth(wells(), method="genealogy").to_frame()):
        assert (frame.index.tolist(), frame.index.names) == (expected, ["well", "date"])
        assert frame["mean.elapsed"].tolist() == [0, 1, 4, 0, 5]
    assert "in well 'a'" in repr(result)


def test_columns_go_to_sites_by_name_in_a_panel():
    model = StateSpaceModel.from_functions(
        lambda: Normal(0.0, 1e-6),
        lambda x, step: Normal(x, 1e-6),
        lambda x, step: {"near": Normal(x, 1.0), "far": Normal(x + 10, 1.0)},
    )
    frame = {"id": [7, 7, 3], "far": [10, None, 11.0], "near": [0.0, 2.0, 0.0]}
    data = TimeSeries.from_frame(frame, unit="id", time=None, observed=["far", "near"])
    constant = float(Normal(0.0, 1.0).log_prob(torch.zeros(())))
    found = BootstrapFilter(model, 30).log_likelihood(data).tolist()
    assert found == pytest.approx([3 * constant - 2, 2 * constant - 0.5], abs=1e-3)
    marginals = smoothing.smooth_marginals(BootstrapFilter(model, 30), data)
    assert marginals.to_frame().index.tolist() == [(7, 0), (7, 1), (3, 0)]


def test_a_checkpoint_goes_on_from_each_units_last_time():
    state = through_a_file(PF.run(wells(time_unit="12h", max_dt=1)).state)
    resumed = PF.run(wells("bb", (8, 10)), state=state)
    assert resumed.to_frame()["mean.elapsed"].tolist() == [12, 16]
    assert resumed.state.mean["steps"].tolist() == [8, 16]
    with pytest.raises(ValueError, match=r"row 0 of well 'b' is at 2022-10-08.*already"):
        PF.run(wells("ab", (5, 7)), state=state)
    with pytest.raises(ValueError, match="no unit 'c'"):
        PF.run(wells("c", (9,)), state=state)
    with pytest.raises(ValueError, match="needs times too"):
        PF.run(torch.zeros(1, 2), state=state)


def test_a_version_2_checkpoint_opens_whole():
    """The file is the state of `PF.run(wells(time_unit="12h", max_dt=1))`."""
    path = Path(__file__).parents[1] / "results" / "checkpoint_v2.pt"
    saved = torch.load(path, weights_only=True)
    state = FilterState.from_state_dict(saved)
    assert (saved["version"], state.t, state.previous_y.tolist()) == (2, 2, [0, 0])
    frame = PF.forecast(state, times=dates(8), num_samples=2).to_frame()
    assert frame.index.tolist() == [("a", dates(8)[0]), ("b", dates(8)[0])]
    assert frame["state.mean.steps"].tolist() == [16, 12]


def test_a_version_1_checkpoint_keeps_its_columns_and_has_no_last_date():
    """Release 0.3.0 wrote it from two dated rows of the columns "a" and "b"."""
    path = Path(__file__).parents[1] / "results" / "checkpoint_v1_columns.pt"
    saved = torch.load(path, weights_only=True)
    state = through_a_file(FilterState.from_state_dict(saved))
    assert (saved["version"], PF.forecast(state, 1).index) == (1, None)
    swapped = pd.DataFrame({"b": [3.0], "a": [0.0]}, dates(0), dtype="float32")
    increments = PF.run(swapped, state=state).log_likelihood_increments[0]
    assert increments[0] - increments[1] == pytest.approx(4.5)


@pytest.mark.parametrize("compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_online_updates_take_a_time(compile):
    live = BootstrapFilter(Stopwatch(), 4, compile=compile).online(start=1, max_dt=2)
    for time in (2, 7, 7, 7.5):
        live.update(0.3, time=time)
    assert live.mean == pytest.approx({"elapsed": 6.5, "steps": 5})
    with pytest.raises(ValueError, match=r"is at 3, but .* up to 7\.5"):
        live.update(0.3, time=3)
    with pytest.raises(ValueError, match="needs times too"):
        live.update(0.3)
    state = PF.step(PF.run(wells()).state, [0.1, 0.2], time=dates(5, 9))
    assert state.mean["elapsed"].tolist() == [5, 7]


def test_a_forecast_for_chosen_times_and_units():
    state = PF.run(wells()).state
    future = PF.forecast(state, times={"b": dates(9), "a": dates(5, 6)}, num_samples=2)
    assert future.to_frame()["state.mean.elapsed"].tolist() == [5, 6, 7]
    assert future.select("b").to_frame().index.tolist() == [("b", dates(9)[0])]
    with pytest.raises(ValueError, match=r"future starts after .*row 0 of well 'b'"):
        PF.forecast(state, times=dates(5))
    with pytest.raises(ValueError, match="not regular"):
        PF.forecast(state, 3)
    plain = PF.forecast(PF.run(torch.zeros(3)).state, times=[5], num_samples=2)
    assert plain.states["steps"].tolist() == [[5, 5]]


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2023-11-30", periods=12, freq="ME"),
        pd.date_range("2023-11-01", periods=12, freq="2MS") + pd.Timedelta(days=14),
        pd.period_range("1990", periods=60, freq="Y")[::5],
        pd.bdate_range("2024-02-01", periods=12),
        pd.date_range("2024-03-22", periods=12, tz="Europe/Rome"),
        pd.period_range("2001Q3", periods=12, freq="Q"),
    ],
)
def test_a_forecast_carries_regular_dates_on(index):
    y = pd.Series(0.0, pd.Index(list(index[:9])))
    state = through_a_file(PF.run(y[7:], state=PF.run(y[:7]).state).state)
    future = PF.forecast(state, 3)
    assert future.to_frame().index.tolist() == [1, 2, 3]
    assert future.to_frame(future.index).index.tolist() == list(index[9:])
    assert PF.forecast(PF.step(state, 0.0), 2).index.tolist() == list(index[10:])
    if isinstance(index, pd.DatetimeIndex):
        state = through_a_file(PF.run(TimeSeries(y)).state)
        assert PF.forecast(state, 3).to_frame().index.tolist() == list(index[9:])


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-01", periods=5)[::-1],
        pd.date_range("2024-01-01", periods=5, freq=pd.offsets.CDay(holidays=["2024-01-03"])),
    ],
)
def test_a_forecast_after_irregular_dates_counts_from_1(index):
    with warnings.catch_warnings(action="ignore"):  # Dates out of order get a warning.
        state = PF.run(pd.Series(0.0, index)).state
    assert PF.forecast(state, 2).to_frame().index.tolist() == [1, 2]


def test_weekly_units_go_on_from_their_own_weekdays():
    state = PF.run(wells("aaabbb", (0, 7, 14, 2, 9, 16))).state
    assert PF.forecast(state, 1).index.to_pandas().levels[1].tolist() == list(dates(21, 23))


def test_old_dates_warn_after_a_plain_series_and_are_refused_after_a_timed_one():
    y = pd.Series(0.0, dates(0, 1, 2, 3))
    plain, timed = PF.run(y[:3]).state, PF.run(TimeSeries(y[:3])).state
    for call in (
        lambda state: PF.run(y[2:], state=state),
        lambda state: PF.step(state, y.to_frame().iloc[1]),
        lambda state: PF.forecast(state, 2, inputs={"rain": y[:2]}),
    ):
        with pytest.warns(UserWarning, match="already been filtered up to 2022-10-03"):
            call(plain)
        with pytest.raises(ValueError, match="2022-10-03"):
            call(timed)


def test_a_long_panel_is_not_taken_for_one_series():
    def run(*levels, names=None):
        index = pd.MultiIndex.from_product(levels, names=names)
        return PF.run(pd.Series(0.0, index))

    with pytest.warns(UserWarning, match=r"one series.*unit='well', time='date'"):
        assert len(run([4, 5], dates(0, 1), names=["well", "date"]).ess) == 4
    for levels in ([dates(0, 1), ["a", "b"]], [["a", "b"], [1, 2]], [[4, 5], [1990, 1991]]):
        with pytest.warns(UserWarning, match="filtered as one series"):
            run(*levels)
    assert len(run([1990, 1991], [1, 2, 3]).ess) == 6
    assert len(run(dates(0, 1), [0, 12], names=["date", "hour"]).ess) == 4


def test_an_optional_argument_of_initial_keeps_its_default():
    for initial in (lambda step=3.0: step, lambda size=3.0, step=None: size):
        model = StateSpaceModel.from_functions(initial, lambda x, _: x, lambda x, _: Normal(x, 1.0))
        assert model.simulate(1)[0].tolist() == [3.0]


def test_a_forecast_of_a_plain_series_is_plotted_by_date_only_beside_dates():
    y = pd.Series(0.0, pd.date_range("2022-10-01", periods=3))
    future = PF.forecast(PF.run(y).state, 2, num_samples=5)
    alone, beside = Figure().subplots(2)
    assert plot.forecast(future, ax=alone).lines[-1].get_xdata().tolist() == [1, 2]
    assert np.array_equal(plot.forecast(future, y=y, ax=beside).lines[-1].get_xdata(), future.index)


def build(parameters):
    """Independent readings of each unit's level, so that the likelihood is exact."""
    model = StateSpaceModel.from_functions(
        lambda: Normal(0.0, 1.0),
        lambda x, step: Normal(x, 1.0),
        lambda x, step: Normal(parameters["level"] + 0 * x, 0.5),
    )
    return BootstrapFilter(model, 50)


PRIORS = {"level": Uniform(-1.0, 9.0).expand([3])}
LEVELS = TimeSeries([[0.5, 1.5], [4.0], [6.5, 7.0, 7.5]], units=["ash", "elm", "oak"])
WIDE = pd.DataFrame(LEVELS.y.float().numpy(), columns=LEVELS.units)


@pytest.mark.slow
@pytest.mark.parametrize(("y", "elm"), [(LEVELS, LEVELS.select("elm")), (WIDE, WIDE["elm"])])
def test_a_fit_names_its_units_and_forecasts_one(y, elm):
    fit = learning.smc2(PRIORS, build, y, num_samples=400, seed=0)
    assert "  level[oak]  mean " in repr(fit)
    draws = fit.to_arviz(seed=0).posterior["level"]
    if y is WIDE:
        assert draws.sel(level_dim_0=2)["level_unit"] == "oak"
        draws = draws.swap_dims(level_dim_0="level_unit")
    assert draws.sel({draws.dims[-1]: "oak"}).mean() == pytest.approx(7, abs=0.3)
    future = learning.forecast(fit, build, elm, 1, num_samples=300, seed=0)
    assert (future.units, future.observations.shape) == (("elm",), (1, 300, 1))
    assert future.observations.mean() == pytest.approx(4, abs=0.4)
    with pytest.warns(UserWarning, match="same readings"):
        learning.forecast(fit, build, torch.ones(2), 1, num_samples=3)


@pytest.mark.slow
def test_the_profile_of_one_entry():
    values = torch.linspace(0, 2, 9)
    options = {"num_starts": 2, "num_iterations": 40, "compile": False, "seed": 0}
    curve = learning.profile("level[ash]", values, PRIORS, build, LEVELS, **options)
    half_width = 1.96 * 0.5 / 2**0.5
    assert curve.interval == pytest.approx((1 - half_width, 1 + half_width), abs=0.1)
    assert curve.estimates["level"][:, 0].tolist() == values.tolist()
    assert curve.to_frame()["level[oak]"].mean() == pytest.approx(7, abs=0.2)
    with pytest.raises(ValueError, match=r"no entry 'level\[yew\]' among \['level\[ash\]'"):
        learning.profile("level[yew]", values, PRIORS, build, LEVELS)
