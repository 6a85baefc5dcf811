"""Reading a long table, which has a row for each unit and time, into padded arrays.

Neither pandas nor polars is imported: their frames are recognised by their attributes.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import as_tensor, is_missing
from ..tensors.warn import warn
from .stamps import Stamps, read_stamps
from .timeline import Label, as_label, first_flagged, format_labels


class LongTable:
    """The rows of a frame, grouped by unit and sorted by time. Tied rows keep their order.

    A row that has no unit and no time is left out if the rest of it is empty too.

    Args:
        frame: A pandas or polars frame, or a dict of columns. The levels of a pandas index count
            as columns.
        time: The column of times. None takes each unit's rows in the order given.
        unit: The column of units. None is a single series.
        name: What messages call the frame.

    Attributes:
        units: The units' names, in the order of their first rows.
        lengths: The number of rows of each unit.
        rows: The frame's row for each step, `(T,)` or `(T, units)`. A unit's last is repeated.
        stamps: The times, shaped as `rows`.
    """

    def __init__(self, frame: Any, time: str | None, unit: str | None, name: str) -> None:
        self.name, self.unit_name = name, unit
        self.columns = columns_of(frame, name)
        self._unit_of_row = None if unit is None else self._read_units(unit)
        size = len(next(iter(self.columns.values()), ()))
        stamps = Stamps(np.arange(size))
        if time is not None:
            stamps = read_stamps(self.column(time), f"the column {time!r}", self.locate)
            _warn_of_dates_as_digits(stamps.values, time)
        kept = self._rows_with_labels(stamps.values, time)
        codes = np.zeros(len(kept), int)
        self.units: tuple[Label, ...] | None = None
        if self._unit_of_row is not None:
            positions: dict[Any, int] = {}
            names = [self._unit_of_row[row] for row in kept]
            codes = np.array([positions.setdefault(name, len(positions)) for name in names])
            self.units = tuple(positions)
        lengths = np.bincount(codes)
        rows = kept[np.lexsort((stamps.values[kept], codes))][padded_rows(lengths)]
        self.lengths = None if unit is None else lengths
        self.rows = rows[:, 0] if unit is None else rows
        self.stamps = Stamps(stamps.values[self.rows], stamps.zone)

    def column(self, name: str) -> Any:
        """Return a column, or raise with the likely reason why the frame has none of this name."""
        if isinstance(name, list):
            raise TypeError(f"expected the name of one column, got {name}. Join them into one.")
        if _clean_name(name) in self.columns:
            return self.columns[_clean_name(name)]
        names = [str(label) for label in self.columns]
        hint = ""
        if any(name in label and mark in label for label in names for mark in ",;\t| "):
            hint = " If they are run together, give read_csv the file's separator, sep=."
        elif not any(label.lower() == str(name).lower() for label in names):
            hint = " If they are not the file's headings, give read_csv skiprows= or names=."
            hint += " An index counts as a column only if it has a name."
        found = format_labels(tuple(names))
        raise ValueError(f"{self.name} has no column {name!r}. Its columns are {found}.{hint}")

    def numbers(self, name: str, *, may_be_missing: bool = False) -> Tensor:
        """Return a numeric column, shaped as `rows`."""
        column = self.column(name)
        if not isinstance(column, Tensor) and np.asarray(column).dtype.kind in "OU":
            column = np.array([_read_numeral(cell) for cell in _cells(column)], object)
        values = as_tensor(column, f"the column {name!r}", self.locate)
        values = values[torch.from_numpy(self.rows)]
        is_bad = values.isinf() if may_be_missing else ~values.isfinite()
        if at := first_flagged(is_bad.cpu().numpy()):
            advice = "Mark a missing reading with NaN." if may_be_missing else "Fill it in."
            raise ValueError(
                f"the column {name!r} is {'missing' if values[at].isnan() else 'infinite'} at "
                f"{self.locate(self.rows[at])}. {advice}"
            )
        return values

    def warn_if_a_panel(self, used: Collection[object]) -> None:
        """Warn if most times of a single series tie, and an unused column separates the ties."""
        times = self.stamps.values.tolist()
        if self.units is not None or len(set(times)) > len(times) / 2:
            return
        for name in (name for name in self.columns if name not in used):
            cells = np.array(list(map(str, _cells(self.columns[name]))))[self.rows].tolist()
            is_key = len(set(zip(cells, times, strict=True))) == len(times)
            if is_key and len(set(cells)) <= len(cells) / 2:
                return warn(
                    f"{self.name} has a row for each time and each {name!r}, but is read as one "
                    f"series. For a panel, pass unit={name!r}. If it is one, drop that column."
                )

    def locate(self, row: int) -> str:
        """Describe a row of the frame, counted from 0, for a message."""
        unit = None if self._unit_of_row is None else self._unit_of_row[row]
        return f"row {row} of {self.name}" + (
            "" if unit is None else f" ({self.unit_name} {unit!r})"
        )

    def _read_units(self, unit: str) -> list[Label | None]:
        """Return the name of each row's unit, or None where it is missing."""
        cells = _cells(self.column(unit))
        names = {cell: as_label(cell) for cell in set(cells) if not is_missing(cell)}
        _warn_of_two_spellings(set(names.values()), unit)
        return [names.get(cell) for cell in cells]

    def _rows_with_labels(self, stamps: np.ndarray, time: str | None) -> np.ndarray:
        """Return the rows that have a time and a unit. Raise if any other row is not empty."""
        has_time = is_labelled = np.isfinite(stamps)
        if self._unit_of_row is not None:
            is_labelled = has_time & np.array([x is not None for x in self._unit_of_row], bool)
        unlabelled = np.flatnonzero(~is_labelled).tolist()
        columns = [_cells(column) for column in self.columns.values()] if unlabelled else []
        for row in unlabelled:
            if not all(is_missing(cells[row]) for cells in columns):
                lacking = self.unit_name if has_time[row] else time
                raise ValueError(
                    f"the column {lacking!r} is missing at {self.locate(row)}. If that row is a "
                    "total or a note, drop it. If a blank means the same as above, fill it in, "
                    "with .ffill() in pandas."
                )
        if not is_labelled.any():
            raise ValueError(f"{self.name} has no rows")
        return np.flatnonzero(is_labelled)


def columns_of(frame: Any, name: str) -> dict[Any, Any]:
    """Return the columns of a frame by name, with the named levels of a pandas index."""
    if hasattr(frame, "to_frame"):
        frame = frame.to_frame()
    if hasattr(frame, "get_columns"):
        pairs = [(column.name, column) for column in frame.get_columns()]
    elif hasattr(frame, "iloc"):
        levels = [level for level in frame.index.names if level not in (None, *frame.columns)]
        pairs = [(level, frame.index.get_level_values(level)) for level in levels]
        pairs += frame.items()
    elif isinstance(frame, Mapping):
        pairs = list(frame.items())
    else:
        hint = "; call .collect()" if hasattr(frame, "collect") else ""
        raise TypeError(
            f"{name} must be a pandas or polars frame, or a dict of columns, "
            f"got {type(frame).__name__}{hint}"
        )
    columns = {}
    for label, column in pairs:
        if _clean_name(label) in columns:
            raise ValueError(f"{name} has two columns called {label!r}")
        if len(column) != len(pairs[0][1]):
            raise ValueError(f"the columns {pairs[0][0]!r} and {label!r} differ in length")
        columns[_clean_name(label)] = column
    return columns


def padded_rows(lengths: np.ndarray) -> np.ndarray:
    """Return the `(T, units)` index that pads units laid end to end, repeating their last rows."""
    steps = np.minimum(np.arange(lengths.max())[:, None], lengths - 1)
    return lengths.cumsum() - lengths + steps


def _clean_name(label: object) -> object:
    """Remove the spaces and the byte-order mark that a file may leave around a heading."""
    return label.strip().lstrip("\ufeff") if isinstance(label, str) else label


def _cells(column: Any) -> list[Any]:
    return column.to_list() if hasattr(column, "to_list") else list(column)


def _read_numeral(cell: object) -> object:
    """Return text that is plainly a number as a float, a blank as NaN, and the rest unchanged."""
    if is_missing(cell):
        return np.nan
    if isinstance(cell, str):
        with suppress(ValueError):
            return float(cell.replace("\N{MINUS SIGN}", "-"))
    return cell


def _warn_of_two_spellings(units: set[Label], column: str) -> None:
    """Warn if two names differ only in case, spacing or a full stop. Short codes often do."""
    spellings: dict[str, Label] = {}
    for name in sorted(units, key=str):
        key = re.sub(r"\s|\.$", "", unicodedata.normalize("NFKC", str(name)).casefold())
        other = spellings.setdefault(key, name)
        if other != name and (len(key) > 2 or str(other) == str(name)):
            return warn(
                f"the column {column!r} has both {other!r} and {name!r}, which are taken as two "
                "units. If they are one, spell them alike."
            )


def _warn_of_dates_as_digits(stamps: np.ndarray, time: str) -> None:
    """Warn if the times are numbers like 20240131, whose gaps are wrong at each month's end."""
    if stamps.dtype.kind not in "if" or not len(known := stamps[np.isfinite(stamps)]):
        return
    year, month, day = known // 10000, known // 100 % 100, known % 100
    is_date = (abs(year - 2000) < 200) & np.isin(month, range(1, 13)) & np.isin(day, range(1, 32))
    if is_date.all():
        warn(
            f"the column {time!r} has numbers such as {known[0]:.0f}, which are taken as they are. "
            "If they are dates, convert them with pandas.to_datetime(..., format='%Y%m%d')."
        )
