"""Warnings of labels which show that the rows or columns of a plain array are not as they seem."""

import re
from typing import TYPE_CHECKING

from ..tensors.warn import warn
from .labels import holds_dates, is_date

if TYPE_CHECKING:
    from pandas import Index

_UNNAMED = re.compile(r"Unnamed: \d+")
_CALENDAR_FIELD = re.compile(r"(year|quarter|season|month|week|day|date|hour|minute|second|time)s?")
_FIRST_ROWS = 5


def warn_if_dates_unordered(index: "Index | None", name: str = "y") -> None:
    """Warn if dates run backwards or repeat, since rows are filtered in the order given."""
    if index is None:
        return
    if index.nlevels > 1:
        return _warn_if_a_panel(index, name) if name == "y" else None
    if not holds_dates(index):
        return _warn_of_undated_rows(index, name)
    if not index.is_monotonic_increasing:
        step = 1 + (index[1:] < index[:-1]).argmax()
        warn(
            f"the dates of {name} are out of order at step {step} ({index[step - 1]}, then "
            f"{index[step]}), and rows are filtered in the order given. Sort y and inputs, with "
            ".sort_index() in pandas or .sortby(...) in xarray."
        )
    elif not index.is_unique:
        step = 1 + (index[1:] == index[:-1]).argmax()
        warn(
            f"the dates of {name} repeat at step {step} ({index[step]}), and each row is a step "
            f"of its own. Merge them with {name}.groupby(level=0).mean(), or drop them "
            f"with {name}[~{name}.index.duplicated()]."
        )


def _warn_if_a_panel(index: "Index", name: str) -> None:
    """Warn if an index of several levels is that of a long panel, and not a year and a month."""
    levels = [index.get_level_values(at) for at in range(index.nlevels)]
    dated = [level for level in levels if holds_dates(level)]
    fields = [level for level in levels if _is_calendar_field(level)]
    numbers = [level for level in levels if level.dtype.kind in "iuf"]
    time = next(iter(dated + fields[::-1] + numbers[::-1]), None)
    if time is None or (time.is_unique and time.is_monotonic_increasing):
        return
    others = [level for level in levels if level is not time and level.nunique() > 1]
    units = [level for level in others if not _is_calendar_field(level)]
    if _is_year(time) and time.is_monotonic_increasing:  # Unnamed numbers may be months.
        units = [level for level in units if level.name or level.dtype.kind not in "iuf"]
    if not units:
        return
    unit, when = (repr(level.name) if level.name else "..." for level in (units[0], time))
    warn(
        f"{name} has an index of units and times, such as {index[0]}, but its rows are filtered as "
        f"one series. For a panel, pass TimeSeries.from_frame({name}.reset_index(), unit={unit}, "
        f"time={when}, observed=...), or a column for each unit. For one series, pass "
        f"{name}.to_numpy()."
    )


def _is_calendar_field(level: "Index") -> bool:
    return _is_year(level) or bool(_CALENDAR_FIELD.fullmatch(str(level.name).lower()))


def _is_year(level: "Index") -> bool:
    return level.dtype.kind in "iuf" and level.min() >= 1500 and level.max() <= 2200


def warn_of_unnamed_column(data: object, name: str) -> None:
    """Warn of a column that `read_csv` found no heading for: usually row numbers, or empty."""
    columns = data.columns if hasattr(data, "iloc") and hasattr(data, "columns") else ()
    for label in columns:
        if isinstance(label, str) and _UNNAMED.fullmatch(label):
            return warn(
                f"{name} has a column {label!r}, which had no heading in its file, and is taken as "
                "data. Drop it, or if it labels the rows, read the file with index_col=."
            )


def _warn_of_undated_rows(index: "Index", name: str) -> None:
    """Warn if a few rows have no date among rows that do, such as blank lines and totals."""
    if index.dtype.kind in "iufb" or not any(map(is_date, index[:_FIRST_ROWS])):
        return
    undated = [step for step, label in enumerate(index) if not is_date(label)]
    if 0 < len(undated) <= len(index) / 2:
        warn(
            f"{name} has no date at step {undated[0]}, which is labelled {index[undated[0]]!r}, "
            "and each row is a step of its own. If that is a blank line or a total, drop it."
        )
