"""What a `TimeSeries` reads, what it refuses, and how it is cut and continued."""

import datetime
import io
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch

from torchsmc import TimeSeries
from torchsmc.data.continuation import continue_after

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LAKES = """lake,day,algae,rain
Öst,2023-05-02,1200,0.5
Väst,2023-05-01,7,0
Öst,2023-05-09,,-1.5
Väst,2023-05-04,9,2
Öst,2023-05-10,1350,3
"""
COLUMNS = {"unit": "lake", "time": "day", "observed": "algae", "inputs": ["rain"]}


def lakes(text=LAKES, read=pd.read_csv, **options):
    return TimeSeries.from_frame(read(io.StringIO(text)), **COLUMNS | options)


def contents(data):
    y, rain = data.y.nan_to_num(-9).T.tolist(), data.inputs["rain"].T.tolist()
    return data.units, data.lengths.tolist(), data.times.T.tolist(), y, rain


CLEAN = (
    ("Öst", "Väst"),
    [3, 2],
    [[1, 8, 9], [0, 3, 3]],
    [[1200, -9, 1350], [7, 9, -9]],
    [[0.5, -1.5, 3], [0, 2, 2]],
)


@pytest.mark.parametrize("read", [pd.read_csv, pl.read_csv])
@pytest.mark.parametrize(
    "text",
    [
        LAKES,
        LAKES.replace(",", ", "),
        LAKES.replace("\nVäst", "\n,,,\nVäst") + ",,,\n",
        LAKES.replace("-05-0", "/5/"),
        LAKES.replace("-1.5", "\N{MINUS SIGN}1.5"),
        LAKES.replace("Öst", "O\N{COMBINING DIAERESIS}st ", 1),
        "\n".join(LAKES.splitlines()[at] for at in (0, 5, 4, 1, 2, 3)),
    ],
)
def test_a_file_as_people_save_it(text, read):
    assert contents(lakes(text, read)) == CLEAN


@pytest.mark.parametrize(
    "change",
    [
        lambda frame: frame.astype({"lake": pd.CategoricalDtype(["Norr", "Väst", "Öst"])}),
        lambda frame: frame.set_index(["lake", "day"]),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.assign(day=frame.day.dt.date),
        lambda frame: frame.assign(day=frame.day.dt.to_period("D")),
        lambda frame: frame.assign(day=frame.day.dt.tz_localize("Asia/Tokyo")),
        lambda frame: frame.assign(day=frame.day - frame.day.min()),
        lambda frame: frame.to_dict("list"),
    ],
)
def test_other_types_of_column(change):
    frame = pd.read_csv(io.StringIO(LAKES), parse_dates=["day"])
    assert contents(TimeSeries.from_frame(change(frame), **COLUMNS)) == CLEAN


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (LAKES.replace(",", ";"), "no column 'lake'.*sep="),
        ("Survey,,,\n" + LAKES, "no column 'lake'.*skiprows="),
        (LAKES + "Total,,2566,\n", r"'day' is missing at row 5 of the frame \(lake 'Total'\)"),
        (LAKES.replace("Väst,2023-05-04", ",2023-05-04"), "'lake' is missing at row 3.*ffill"),
        (LAKES.replace("2023-05-04", "04/05/2023"), "row 3.*'Väst'.*04/05/2023.*format="),
        (LAKES + LAKES, "row 5.*second header"),
        (LAKES.replace(",9,", ",<10,"), "'algae'.*'<10'.*row 3.*'Väst'"),
        (LAKES.replace(",9,2", ",9,"), "'rain' is missing at row 3.*'Väst'"),
        (LAKES.replace("05-04", "05-04T00:00Z"), "dates at row 0.*with a time zone at row 3"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, words):
    with pytest.raises(ValueError, match=words):
        lakes(text)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (LAKES.replace("Väst", "VÄST.", 1), {}, "both 'VÄST.' and 'Väst'"),
        (LAKES.replace("2023-05-", "202305"), {}, "%Y%m%d"),
        ("lake,day,algae,rain\na,1,1,0\nb,1,2,0\na,2,3,0\nb,2,4,0", {"unit": None}, "unit='lake'"),
    ],
)
def test_a_doubtful_file_warns(text, options, words):
    with pytest.warns(UserWarning, match=words):
        lakes(text, **options)


def test_gaps_are_exact_for_fine_times_and_across_a_change_of_clocks():
    unix = TimeSeries([0.0] * 3, times=[2**60, 2**60 + 1, 2**60 + 4])
    assert unix.gaps.tolist() == [0, 1, 3]
    nanoseconds = pd.Timestamp("2031-01-01").as_unit("ns") + pd.to_timedelta([0, 7], "ns")
    assert TimeSeries([0.0] * 2, nanoseconds, time_unit="ns").gaps.tolist() == [0, 7]
    noons = pd.date_range("2023-03-25 12:00", periods=2, tz="Europe/Oslo")
    in_polars = pl.Series(noons.to_pydatetime().tolist())
    for times in (noons, in_polars, list(noons)):
        data = TimeSeries([0.0] * 2, times, start="2023-03-25", time_unit="h", max_dt="30min")
        assert (data.gaps.tolist(), data.max_dt) == ([12, 23], 0.5)
        assert data.timeline.to_pandas().equals(noons)


def test_a_list_of_series_is_a_padded_panel():
    y, times = [torch.ones(1, 2), torch.zeros(3, 2)], [[4.0], [1, 1, 2.5]]
    ragged = TimeSeries(y, times, inputs=[{"u": [7]}, {"u": [1, 2, 3]}], start=[3, 0])
    padded = TimeSeries(
        torch.nn.utils.rnn.pad_sequence(y, padding_value=math.inf),
        np.array([[4, 1], [math.nan, 1], [-1, 2.5]]),
        {"u": torch.tensor([[7, 1], [0, 2], [0, 3]])},
        lengths=[1, 3],
        start={1: 0, 0: 3},
    )
    for data in (ragged, padded):
        assert data.y[..., 0].nan_to_num(-9).T.tolist() == [[1, -9, -9], [0, 0, 0]]
        assert data.gaps.T.tolist() == [[1, 0, 0], [1, 0, 1.5]]
        assert data.inputs["u"].T.tolist() == [[7, 7, 7], [1, 2, 3]]


TWO = [[1.0, 2.0], [3.0, 4.0, 5.0]]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"times": [[0, 1], [0, 2, 1]]}, "backwards at row 2 of unit 'b', which is at 1, after 2"),
        ({"times": [[0, None], [0, 1, 2]]}, "missing at row 1 of unit 'a'"),
        ({"times": [[5, 6], [0, 1, 2]], "start": 1}, "start is 1, .* after row 0 of unit 'b'"),
        ({"times": [[0, 1], [0, 1, 1e9]], "max_dt": 1}, r"1e\+09 sub-steps.*row 2 of unit 'b'"),
        ({"times": [[0, 1], [0, 1]]}, r"times\[1\] has 2 rows, but that unit has 3"),
        ({"max_dt": 0}, "positive"),
        ({"max_dt": "1h"}, "must be a number"),
        ({"time_unit": "h"}, "times are numbers"),
        ({"start": "2020-01-01"}, "start must be numbers"),
        ({"start": {"a": 0}}, "no entry for unit 'b'"),
        ({"lengths": [2, 3]}, "has its own lengths"),
        ({"covariates": {"time": [1, 2], "c": [0, 0]}}, "row 0 of unit 'a' needs them at 0"),
        ({"covariates": {"time": [0, 1], "c": [0, 0]}}, "row 2 of unit 'b' needs them at 2"),
        ({"covariates": {"time": [0], "unit": ["a"], "c": [0]}}, "no row for unit 'b'"),
        ({"covariates": {"time": [0, 0], "c": [0, 1]}}, "two values"),
    ],
)
def test_bad_arrays_are_refused_by_unit_and_row(options, words):
    with pytest.raises(ValueError, match=words):
        TimeSeries(TWO, units=["a", "b"], **options)


def test_covariates_are_held_or_interpolated_for_each_unit():
    table = {
        "unit": [1, 0, 1, 0, 1],
        "time": [0, 2, 1, 0, 4],
        "held": [10, 2, 20, 1, 30],
        "linear": [0.0, 4.0, 1.0, 0.0, -5.0],
    }
    data = TimeSeries(TWO, covariates=table, interpolate=["linear"])
    found = data.covariates_at(torch.tensor([0.5, 1.0, 2.0], dtype=torch.float64))
    assert found["held"].T.tolist() == [[1, 1, 2], [10, 20, 20]]
    assert found["linear"].T.tolist() == [[1, 2, 4], pytest.approx([0.5, 1, -1])]
    assert data.select([1]).covariates_at(data.times[:, 1:])["held"].T.tolist() == [[10, 20, 20]]


def test_some_units_and_some_rows():
    data = lakes()
    assert contents(data.select(["Väst"])) == (("Väst",), [2], [[0, 3]], [[7, 9]], [[0, 2]])
    assert contents(data[2:]) == (CLEAN[0], [1, 0], [[9], [3]], [[1350], [-9]], [[3], [2]])
    early, late = data.split(datetime.date(2023, 5, 4))
    assert (early.lengths.tolist(), late.lengths.tolist()) == ([1, 2], [2, 0])
    with pytest.raises(ValueError, match="no unit 'Norr' among"):
        data.select(["Norr"])


def test_a_continuation_takes_the_earlier_clock_and_units():
    end = lakes(time_unit="h", max_dt=6).timeline.end()
    later = continue_after(lakes("lake,day,algae,rain\nVäst,2023-05-06,5,1"), end)
    assert (later.units, later.lengths.tolist(), later.max_dt) == (CLEAN[0], [0, 1], 6)
    assert (later.times.tolist(), later.gaps.tolist()) == ([[216, 120]], [[0, 48]])


def test_only_a_tie_that_is_meant_may_continue_a_series():
    data = TimeSeries([0.0] * 4, times=[0, 2, 2, 5])
    assert continue_after(data[2:], data[:2].timeline.end()).gaps.tolist() == [0, 3]
    with pytest.raises(ValueError, match=r"row 0 is at 2, but .* up to 2"):
        continue_after(data[1:], data[:2].timeline.end())


def test_the_repr_says_what_was_read():
    assert repr(lakes(max_dt=0.5)).splitlines() == [
        "TimeSeries: 2 units of 2 to 3 rows",
        "  lake    ['Öst', 'Väst']",
        "  day     2023-05-01 to 2023-05-10, gaps of 1 to 7 days, max_dt 0.5",
        "  y       (3, 2)",
        "  inputs  rain (3, 2)",
    ]
