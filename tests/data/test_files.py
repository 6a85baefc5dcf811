"""A CSV file of cases as spreadsheets save it, read with pandas."""

import io

import pandas as pd
import pytest

from torchsmc.data.series import Data

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Could not infer format")

CASES = "date,north,south\n2020-01-06,12,1030\n2020-01-13,,1210\n2020-01-20,19,1175\n"


def read(text, **options):
    options = {"index_col": 0, "parse_dates": True} | options
    return Data.read(pd.read_csv(io.StringIO(text), **options))


def test_a_clean_file():
    assert read(CASES).y.nan_to_num(-1).tolist() == [[12, 1030], [-1, 1210], [19, 1175]]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (CASES + "Total,31,3415\n", "no date at step 3, which is labelled 'Total'"),
        (CASES.replace("1030\n", "1030\n,,\n"), "no date at step 1"),
        (CASES.replace("\n", ",\n"), "a column 'Unnamed: 3'"),
    ],
)
def test_rows_and_columns_that_are_not_data_warn(text, words):
    with pytest.warns(UserWarning, match=words):
        read(text)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (CASES.replace("19", "<5"), {}, r"column 'north': '<5' \(row 2\).*na_values"),
        (CASES.replace("1175", '"1,175"'), {}, r"column 'south': '1,175' \(row 2\).*thousands"),
        (CASES.replace(",", ", "), {}, "skipinitialspace"),
        (CASES.replace(",", ";"), {}, "empty.*separator"),
        (CASES, {"index_col": None}, "text in column 'date'.*set_index"),
        (CASES, {"index_col": None, "parse_dates": ["date"]}, "column 'date'.*set_index"),
    ],
)
def test_the_error_shows_the_cell_and_the_fix(text, options, words):
    with pytest.raises(ValueError, match=words):
        read(text, **options)
