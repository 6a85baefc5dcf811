"""What a filter remembers of the dates that label a plain `y`, whose rows are one step apart."""

import re
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..tensors.checks import import_optional
from ..tensors.warn import warn
from .labels import holds_dates, index_of
from .spacing import Spacing, find_spacing, following, to_pandas
from .stamps import Clock, Stamps, kind_of, read_stamps

if TYPE_CHECKING:
    from pandas import Index

_RECENT = 200  # The spacing is found from at most this many of the last dates.
# The names of other frequencies leave out their holidays or opening hours.
_SIMPLE_FREQUENCY = re.compile(r"\d*(B|D|h|min|s|W-\w+|B?[MQY][ES](-\w+)?)")


class LastDate(NamedTuple):
    """The last dated row that a filter has read. Rows with no date may have followed it.

    Attributes:
        step: Its step.
        date: Its date in ISO format, in UTC if there is a time `zone`.
        spacing: The spacing of the dates, if they are regular. For periods, how many make a step.
        period: The frequency of the labels, if they are pandas periods.
        name: The name of the index.
    """

    step: int
    date: str
    zone: str | None
    spacing: Spacing | None
    period: str | None
    name: str | None

    def next_dates(self, start: int, count: int) -> "Index | None":
        """Return the labels of `count` steps from step `start`, or None if they are unknown."""
        if self.spacing is None or not find_spec("pandas"):
            return None
        skipped = start - self.step - 1
        if self.period is not None:
            pandas = import_optional("pandas", "pandas")
            last = pandas.Period(self.date, self.period)
            ahead = range(skipped + 1, skipped + count + 1)
            return pandas.PeriodIndex([last + n * int(self.spacing) for n in ahead], name=self.name)
        clock = _clock(self.zone)
        dates = following(np.array(self.date, "M8"), self.spacing, skipped + count, clock)
        return to_pandas(dates[skipped:], clock, self.name)

    def warn_if_not_before(self, index: "Index | None", name: str, consequence: str) -> bool:
        """Warn, and return True, if the rows of `index` start on or before this date."""
        first = _read_dates(index[:1]) if index is not None else None
        if first is None or bool(first.zone) != bool(self.zone):
            return False
        if first.values[0] > (last := np.datetime64(self.date)):
            return False
        show = _clock(self.zone).format
        warn(
            f"row 0 of {name} is dated {show(first.values[0])}, but the state has already been "
            f"filtered up to {show(last)}. {consequence}"
        )
        return True


def dates_of(y: Any, one_row: bool) -> "Index | None":
    """Return the row labels of `y`. A single row has its own name, or an index of length 1."""
    index = index_of(y)
    if not one_row or index is None:
        return index
    if hasattr(getattr(y, "name", None), "strftime") and y.ndim == 1:
        return y.to_frame().columns
    return index if len(index) == 1 else None


def last_date_after(index: "Index | None", start: int, before: LastDate | None) -> LastDate | None:
    """Return the last date once rows labelled `index` have been read, the first at step `start`.

    Warn if those rows overlap the ones that were read `before`.
    """
    if index is None or (recent := _read_dates(index[-_RECENT:])) is None:
        return before
    if before is not None and start > 0:
        before.warn_if_not_before(
            index, "y", "Rows that were filtered before count twice: give only the later ones."
        )
    frequency = getattr(index, "freqstr", None)
    period = frequency if hasattr(index, "to_timestamp") else None
    earlier = before.spacing if before is not None and before.period == period else None
    spacing: Spacing | None = frequency
    if period is not None:
        spacing = find_spacing(index.asi8 // index.freq.n, Clock(), earlier)
    elif not _SIMPLE_FREQUENCY.fullmatch(frequency or ""):
        spacing = find_spacing(recent.values, _clock(recent.zone), earlier)
    name = index.name if isinstance(index.name, str) else None
    step = start + len(index) - 1
    return LastDate(step, str(recent.values[-1]), recent.zone, spacing, period, name)


def _read_dates(index: "Index") -> Stamps | None:
    """Return the labels as stamps, or None unless all of them are dates."""
    if not holds_dates(index):
        return None
    try:
        stamps = read_stamps(index, "the index")
    except ValueError:  # They are times of day, or only look like dates.
        return None
    return stamps if kind_of(stamps.values) == "dates" else None


def _clock(zone: str | None) -> Clock:
    return Clock.starting_at(Stamps(np.zeros(1, "M8[us]"), zone), None)
