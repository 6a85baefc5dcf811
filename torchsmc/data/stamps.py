"""Reading numbers, dates and durations as times, and turning them into a model's numbers.

A *stamp* is a time as the user gave it, held by NumPy: int64, float64, datetime64 (in UTC, if it
had a time zone) or timedelta64. Differences are taken between stamps, so they are exact.
"""

import datetime
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, cast
from zoneinfo import ZoneInfo

import numpy as np
from torch import Tensor

from ..tensors.arrays import is_missing

Locate = Callable[[int], str]
"""Describes a position in a flattened array for an error message: `row 7 (subject 'b')`."""

Duration = float | str | datetime.timedelta | np.timedelta64
"""A number in the model's unit of time, a timedelta, or text such as `"6h"` or `"week"`."""

DAY = np.timedelta64(1, "D").astype("m8[us]")

_SECONDS = {
    **dict.fromkeys(("ns", "nanosecond"), 1e-9),
    **dict.fromkeys(("us", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("s", "second"), 1),
    **dict.fromkeys(("min", "minute"), 60),
    **dict.fromkeys(("h", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
    **dict.fromkeys(("w", "week"), 7 * 86400),
    "month": 365.25 * 86400 / 12,
    "year": 365.25 * 86400,
}
_DURATION = re.compile(rf"(\d+\.?\d*)? *({'|'.join(_SECONDS)})s?")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+)?")
_YEAR_FIRST = re.compile(r"(\d{4})([-/])(\d\d?)(?:\2(\d\d?))?([T ].*)?")
_NUMBER_WITH_MARKS = re.compile(r"-?[\d.]+[,' ][\d,.' ]+")
_KINDS = {"M": "dates", "m": "durations", "i": "numbers", "f": "numbers"}


class Stamps(NamedTuple):
    """Times as they were given. `zone` is the name of their time zone, if they had one."""

    values: np.ndarray
    zone: str | None = None


@dataclass(frozen=True)
class Clock:
    """The conversion of stamps to the numbers that a model sees, `(stamp - origin) / tick`.

    Attributes:
        origin: The stamp that is time 0. For times that are numbers, it is 0.
        tick: The model's unit of time. For times that are numbers, it is 1.
        zone: The name of the dates' time zone, if they have one.
    """

    origin: Any = 0
    tick: Any = 1
    zone: str | None = None

    @classmethod
    def starting_at(cls, first: Stamps, time_unit: Duration | None) -> "Clock":
        """Return the clock for times of the kind of `first`. Dates count from its earliest."""
        if kind_of(first.values) == "numbers":
            if time_unit is not None:
                raise ValueError(
                    f"time_unit={time_unit!r} is for dates and durations, but the times are "
                    "numbers, which the model sees as they are. Leave it out, or convert the times."
                )
            return cls()
        tick = DAY if time_unit is None else read_duration(time_unit, "time_unit")
        if not isinstance(tick, np.timedelta64):
            raise ValueError(f"time_unit must be a timedelta or text such as 'h', got {time_unit}")
        is_date = kind_of(first.values) == "dates"
        return cls(first.values.min() if is_date else 0 * DAY, tick, first.zone)

    @property
    def unit_name(self) -> str:
        """The model's unit of time as text to follow a number. It is empty for plain numbers."""
        if kind_of(self.tick) == "numbers":
            return ""
        seconds = self.tick / np.timedelta64(1, "s")
        names = {length: f" {name}s" for name, length in _SECONDS.items()}
        return names.get(seconds, f" times {self.format(self.tick)}")

    def numbers(self, stamps: np.ndarray) -> np.ndarray:
        """Return the stamps as the model's times, in float64."""
        return np.asarray((stamps - self.origin) / self.tick)

    def adopt(self, stamps: Stamps, name: str) -> np.ndarray:
        """Return other times as stamps of this clock. Dates with no time zone are in its zone."""
        given, own = kind_of(stamps.values), kind_of(self.origin)
        if (given, own) == ("numbers", "durations"):
            return np.asarray(stamps.values * self.tick)
        if given != own:
            raise ValueError(f"{name} must be {own}, as the times of the series are, not {given}")
        if stamps.zone and not self.zone:
            raise ValueError(
                f"{name} have the time zone {stamps.zone}, but the times of the series have none. "
                "Give a time zone to both, or to neither."
            )
        if self.zone and not stamps.zone:
            naive = stamps.values.astype("M8[us]").ravel().tolist()
            local = [date.replace(tzinfo=time_zone(self.zone)) for date in naive]
            return read_stamps(local, name).values.reshape(stamps.values.shape)
        return stamps.values

    def format(self, stamp: Any) -> str:
        """Return a stamp as text, for a message."""
        if kind_of(stamp) == "numbers":
            return str(stamp) if isinstance(stamp, np.integer) else f"{stamp:.12g}"
        if kind_of(stamp) == "durations":
            return str(stamp.astype("m8[us]").item())
        date = stamp.astype("M8[us]").item()
        if self.zone:
            date = date.replace(tzinfo=datetime.UTC).astimezone(time_zone(self.zone))
        return str(date).removesuffix(" 00:00:00")


def kind_of(stamps: Any) -> str:
    """Return `"dates"`, `"durations"` or `"numbers"`."""
    return _KINDS[np.asarray(stamps).dtype.kind]


def time_zone(name: str) -> datetime.tzinfo | None:
    """Return the time zone that `Stamps.zone` names: a place, or an offset such as `+0100`."""
    return datetime.datetime.strptime(name, "%z").tzinfo if name[0] in "+-" else ZoneInfo(name)


def read_duration(duration: Duration, name: str) -> float | np.timedelta64:
    """Return a positive length of time, as a float if it was a number and else as a timedelta."""
    if isinstance(duration, str):
        if not (match := _DURATION.fullmatch(duration.strip().lower())):
            raise ValueError(
                f"{name}={duration!r} is not a length of time. Use a timedelta, or text such as "
                "'s', 'min', '6h', 'day', 'week', 'month' or 'year'."
            )
        seconds = float(match[1] or 1) * _SECONDS[match[2]]
        unit, per_second = ("ns", 1e9) if seconds < 1e-3 else ("us", 1e6)
        duration = np.timedelta64(round(seconds * per_second), unit)  # type: ignore[call-overload]
    length = read_stamps(duration, name).values
    if length.ndim or kind_of(length) == "dates" or not length.astype(float) > 0:
        raise ValueError(f"{name} must be one positive length of time, got {duration}")
    return float(length) if kind_of(length) == "numbers" else cast(np.timedelta64, length[()])


def read_stamps(times: Any, name: str, locate: Locate = "row {}".format) -> Stamps:
    """Convert numbers, dates, durations or their text to stamps. A missing time is NaN or NaT."""
    if isinstance(times, Stamps):
        return times
    if hasattr(times, "to_timestamp") and hasattr(times, "asi8"):  # An index of pandas periods.
        times = times.to_timestamp()
    if isinstance(times, Tensor):
        times = times.detach().cpu().numpy()
    dtype = getattr(times, "dtype", None)
    zone = getattr(dtype, "time_zone", None)  # A polars column. It gives NumPy its dates in UTC.
    if getattr(dtype, "tz", None):
        zone = _zone_name(times.array.dropna()[0])
        times = times.array.tz_convert(None)
    is_array = hasattr(times, "to_numpy") and hasattr(times, "__len__")
    values = np.asarray(times.to_numpy() if is_array else times)
    if values.dtype.kind in "OUS":
        values, zone = _from_objects(values, name, locate)
    kind = values.dtype.kind
    if kind not in "iufmM":
        raise ValueError(f"{name} must be numbers, dates or durations, not {values.dtype}")
    if kind in "mM":
        is_fine = np.datetime_data(values.dtype)[0] == "ns"
        return Stamps(values.astype(f"{kind}8[{'ns' if is_fine else 'us'}]"), zone)
    return Stamps(values.astype(np.float64 if kind == "f" else np.int64))


def _from_objects(objects: np.ndarray, name: str, locate: Locate) -> Stamps:
    """Convert an array of Python objects or of text, all of which must be one kind of time."""
    cells = objects.ravel().tolist()
    if all(isinstance(cell, str) and _PLAIN_ISO.fullmatch(cell) for cell in cells):
        with suppress(ValueError):  # NumPy is faster, but does not say which date is impossible.
            return Stamps(objects.astype("M8[us]"))
    parsed = {cell: _parse(cell) for cell in set(cells) if not is_missing(cell)}
    present = [at for at, cell in enumerate(cells) if cell in parsed]
    if not present:
        return Stamps(np.full(objects.shape, np.nan))
    for at in present:
        if parsed[cells[at]] is None:
            if not objects.ndim:
                raise ValueError(
                    f"{name}={cells[at]!r} is not a number, or a date as year-month-day"
                )
            raise ValueError(
                f"{name} cannot be read as a time at {locate(at)}: {cells[at]!r}. "
                + _advice_on_unread(cells[at])
            )
    first = parsed[cells[present[0]]]
    for at in present:
        if _describe_kind(parsed[cells[at]]) != _describe_kind(first):
            raise ValueError(
                f"{name} has {_describe_kind(first)} at {locate(present[0])}, but "
                f"{_describe_kind(parsed[cells[at]])} at {locate(at)}: {cells[at]!r}"
            )
    found = np.array([parsed[cells[at]].values for at in present])  # type: ignore[union-attr]
    if len(present) < len(cells):
        missing = np.nan if kind_of(found) == "numbers" else np.array("NaT", found.dtype)
        found, known = np.full(len(cells), missing), found
        found[present] = known
    return Stamps(found.reshape(objects.shape), first and first.zone)


def _advice_on_unread(cell: object) -> str:
    if _NUMBER_WITH_MARKS.fullmatch(str(cell).strip()):
        return "Tell read_csv the file's decimal= or thousands=."
    if len(re.findall(r"\d+", str(cell))) > 1:
        return (
            "Dates as text must be year-month-day. Convert others with pandas.to_datetime(..., "
            "format=...), and clock times with pandas.to_timedelta."
        )
    return "If that row is a total, a note or a second header, drop it."


def _describe_kind(stamp: Stamps | None) -> str:
    assert stamp is not None
    return kind_of(stamp.values) + (" with a time zone" if stamp.zone else "")


def _parse(cell: Any) -> Stamps | None:
    """Return one time as a stamp, or None if it is not a time or could be read in two ways."""
    if isinstance(cell, str):
        cell = _parse_text(cell.strip())
    if hasattr(cell, "to_timestamp"):  # A pandas period stands for its first moment.
        cell = cell.to_timestamp()
    zone = _zone_name(cell) if getattr(cell, "tzinfo", None) else None
    if hasattr(cell, "to_numpy"):  # A pandas scalar, which may have nanoseconds.
        return Stamps(cell.to_numpy(), zone)
    if isinstance(cell, datetime.date):
        utc = cell.astimezone(datetime.UTC).replace(tzinfo=None) if zone else cell  # type: ignore
        return Stamps(np.array(utc, "M8[us]"), zone)
    if isinstance(cell, datetime.timedelta):
        return Stamps(np.array(cell, "m8[us]"))
    if isinstance(cell, int | np.integer | np.datetime64):
        return Stamps(np.array(cell))
    return Stamps(np.array(float(cell))) if hasattr(cell, "__float__") else None


def _parse_text(text: str) -> object:
    """Return the date or number that the text spells, or None."""
    try:
        if match := _YEAR_FIRST.fullmatch(text):
            year, _, month, day, time = match.groups()
            return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day or 1:0>2}{time or ''}")
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        return None


def _zone_name(date: Any) -> str:
    """Return the name of a date's time zone, or its offset from UTC if the zone has no name."""
    place = getattr(date.tzinfo, "key", None) or getattr(date.tzinfo, "zone", None)
    return place or date.strftime("%z")
