"""Later data are reordered to match the first columns, and times that float32 rounds warn."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
import xarray as xr
from torch.distributions import Normal

from tests import exact
from torchsmc import BootstrapFilter, FilterState, smoothing
from torchsmc.data.columns import ColumnLabels
from torchsmc.data.series import Data
from torchsmc.data.signature import ModelSignature

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FRAME = pd.DataFrame(np.arange(12.0).reshape(4, 3) / 10, columns=["a", "b", "c"])
SHUFFLED = FRAME[["c", "a", "b"]]
LABELS = Data.read(FRAME, FRAME.add_prefix("u_")).columns
NUMBERS = torch.tensor(FRAME.to_numpy())
FLOAT32 = ModelSignature(torch.float32, torch.device("cpu"))


def in_polars(frame):
    return pl.DataFrame(frame.to_dict("list"))


@pytest.mark.parametrize("first", [pd.DataFrame, in_polars, xr.DataArray])
@pytest.mark.parametrize("later", [pd.DataFrame, in_polars, xr.DataArray])
def test_later_columns_are_put_in_the_first_order(first, later):
    columns = Data.read(first(FRAME), {"u": first(FRAME.add_prefix("u_"))}).columns
    inputs = {"u": later(SHUFFLED.add_prefix("u_"))}
    data = Data.read(later(SHUFFLED), inputs, columns=columns)
    assert data.y.equal(NUMBERS) and data.inputs["u"].equal(NUMBERS)
    assert Data.unobserved(4, inputs, columns=data.columns).inputs["u"].equal(NUMBERS)


@pytest.mark.parametrize(
    "row",
    [
        SHUFFLED.iloc[0],
        xr.DataArray(SHUFFLED)[0],
        next(SHUFFLED.itertuples(index=False)),
        in_polars(SHUFFLED)[0],
    ],
)
def test_single_rows(row):
    assert Data.read(row, one_row=True, columns=LABELS).y.flatten().equal(NUMBERS[0])
    assert Data.read(FRAME.iloc[0], row, one_row=True).inputs.flatten().equal(NUMBERS[0])


def test_the_dimensions_of_xarray_go_by_name():
    cube = xr.DataArray(np.arange(8.0).reshape(2, 2, 2), dims=["time", "site", "kind"])
    first = Data.read(cube)
    assert Data.read(cube.transpose("time", "kind", "site"), columns=first.columns).y.equal(first.y)


def test_labels_are_kept_across_unlabelled_data():
    columns = LABELS
    for plain in (FRAME.to_numpy(), pd.DataFrame(FRAME.to_numpy())):
        columns = Data.read(plain, columns=columns).columns
    assert Data.read(SHUFFLED, columns=columns).y.equal(NUMBERS)


def test_other_labels_go_by_position_unless_one_contradicts_it():
    with pytest.warns(UserWarning, match=r"\['a', 'B', 'c'\], but had \['a', 'b', 'c'\].*position"):
        assert Data.read(FRAME.rename(columns={"b": "B"}), columns=LABELS).y.equal(NUMBERS)
    with pytest.raises(ValueError, match="neither by label nor by position"):
        Data.read(SHUFFLED.rename(columns={"b": "B"}), columns=LABELS)


@pytest.mark.parametrize("index", [range(6), pd.date_range("2020-01-01", periods=6)])
def test_the_labels_of_a_moving_window_are_not_columns(index):
    past, columns = pd.Series(np.arange(6.0), index), None
    for t in range(1, 4):
        data = Data.read(0.0, past.iloc[t : t + 3], one_row=True, columns=columns)
        columns = data.columns
        assert data.inputs.tolist() == [[t, t + 1, t + 2]]


def test_the_rows_of_a_long_table_and_frames_of_one_row():
    named = FRAME.set_axis(["Jan", "Feb", "Mar", "Apr"])
    long = SHUFFLED.stack()
    for rows in ([long.loc[[t]] for t in range(4)], [named.iloc[[t]] for t in range(4)]):
        columns = LABELS
        for row, numbers in zip(rows, NUMBERS, strict=True):
            data = Data.read(row, one_row=True, columns=columns)
            columns = data.columns
            assert data.y.flatten().equal(numbers)


def test_the_indexes_that_an_older_online_filter_stored():
    columns = ColumnLabels.of_indexes([FRAME.columns], [])
    assert Data.read(SHUFFLED.iloc[0], one_row=True, columns=columns).y.equal(NUMBERS[:1])


def test_a_state_keeps_its_columns_in_a_checkpoint_and_a_pickle():
    pf = BootstrapFilter(exact.model_with(), 10)
    state = pf.run(FRAME, seed=0).state
    torch.save(state.state_dict(), file := io.BytesIO())
    saved = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    expected = pf.run(FRAME.to_numpy(), state=state).mean
    for loaded in (FilterState.from_state_dict(saved), pickle.loads(pickle.dumps(state))):
        assert pf.run(SHUFFLED, state=loaded).mean.equal(expected)
        assert torch.allclose(pf.step(loaded, SHUFFLED.iloc[0]).mean, expected[0])
    with pytest.raises(ValueError, match="damaged"):
        FilterState.from_state_dict(saved | {"columns": saved["columns"].replace('"a"', '"z"')})


def run_online(pf, later):
    online = pf.online(seed=0)
    online.update(FRAME.iloc[0], FRAME.iloc[0])
    for t in range(1, 4):
        online.update(later.iloc[t], later.iloc[t])
    return online.mean


def lagged(pf, later):
    smoother = smoothing.FixedLagSmoother(pf, 1)
    state = smoother.init(FRAME.iloc[0], inputs=FRAME.iloc[0], seed=0)
    return smoother.step(state, later.iloc[1], inputs=later.iloc[1]).estimate


def so_far(pf):
    return pf.run(FRAME, inputs=FRAME, seed=0).state


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize(
    "resume",
    [
        run_online,
        lagged,
        lambda pf, later: pf.run(later, inputs=later, state=so_far(pf)).mean,
        lambda pf, later: pf.step(so_far(pf), later.iloc[1], inputs=later.iloc[1]).mean,
        lambda pf, later: pf.forecast(so_far(pf), 4, inputs=later, seed=0).states,
    ],
)
def test_every_way_of_resuming_matches_by_label(resume, compile):
    model = exact.model_with(transition=lambda x, step: Normal(x + step.inputs, 1.0))
    pf = BootstrapFilter(model, 20, compile=compile)
    assert resume(pf, SHUFFLED).equal(resume(pf, FRAME))


@pytest.mark.parametrize("compile", [False, True])
def test_rounded_times_warn_in_an_online_filter_and_a_forecast(compile):
    model = exact.model_with(transition=lambda x, step: Normal(x + 0 * step.inputs, 1.0))
    pf = BootstrapFilter(model, 20, compile=compile)
    online = pf.online()
    with pytest.warns(UserWarning, match="changes in inputs") as caught:
        for t in range(6):
            online.update(0.0, 1.7e9 + 4 * t)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="changes in inputs"):
        pf.forecast(pf.init(0.0, inputs=1.7e9), 1, inputs=[1.7e9 + 4])


def warnings_of(rows, one_by_one):
    """How many warnings a model in float32 gets for these rows of inputs."""
    columns = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if not one_by_one:
            Data.unobserved(len(rows), rows).cast_inputs(FLOAT32)
        for row in rows if one_by_one else ():
            columns = (
                Data.read(0.0, row, one_row=True, columns=columns).cast_inputs(FLOAT32).columns
            )
    return len(caught)


TICKS = np.arange(50.0)
NOISE = np.random.default_rng(0).normal(size=50)


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (1.7e9 + 4 * TICKS, 1),
        (1.7e12 + 1000 * TICKS, 1),
        (2_460_000.5 + TICKS / 24, 1),
        (2024 + TICKS / 8760, 1),
        (np.array([[1.7e9, 1.7e9 - 4]]), 1),
        (np.c_[1.7e9 + 86_400 * TICKS, 1.7e9 + 86_400 * TICKS + 3], 1),
        (1_700_000_000 + np.arange(50), 0),
        (1.7e9 + 86_400 * TICKS, 0),
        (np.full(50, 1_411_750_001.0), 0),
        (2.1e13 * (1 + 0.01 * TICKS), 0),
        (np.diff(np.linspace(2000, 2001, 53)), 0),
        (np.where(TICKS % 3, 1000 + 100 * NOISE, np.nan), 0),
        (NOISE, 0),
    ],
)
def test_only_what_float32_cannot_resolve_warns(rows, expected, one_by_one):
    assert warnings_of(rows, one_by_one) == expected


def test_a_model_in_float64_resolves_unix_times():
    model = exact.model_with(likelihood=lambda x, step: Normal(x + 0 * step.inputs, 1.0))
    BootstrapFilter(model, 10).run(NOISE, inputs=1.7e9 + TICKS)
    with pytest.warns(UserWarning, match="cannot resolve the changes in inputs"):
        model.simulate(50, inputs=1.7e9 + TICKS)
