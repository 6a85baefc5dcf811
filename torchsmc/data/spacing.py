"""Finding the regular spacing of some times, and carrying it on into the future.

A spacing of dates is text: a number of months, such as "3 months", or the name of a pandas
frequency, which knows month ends and business days. For other times, or without pandas, it is a
constant gap in the model's unit of time.
"""

from importlib.util import find_spec
from typing import TYPE_CHECKING

import numpy as np

from ..tensors.checks import import_optional
from .stamps import Clock, kind_of, read_stamps, time_zone

if TYPE_CHECKING:
    from pandas import Index

Spacing = str | float


def find_spacing(stamps: np.ndarray, clock: Clock, earlier: Spacing | None) -> Spacing | None:
    """Return the spacing of one unit's times, or None if they are irregular.

    The `earlier` spacing is kept while it fits, since three business days also look daily.
    """
    count = len(stamps) - 1
    if not count:
        return earlier
    if not (stamps[1:] > stamps[:-1]).all():
        return None
    is_usable = find_spec("pandas") if isinstance(earlier, str) else True
    if earlier is not None and is_usable and _fits(stamps, earlier, clock):
        return earlier
    gap = float((stamps[-1] - stamps[0]) / clock.tick / count)
    if kind_of(stamps) == "dates" and count > 1 and find_spec("pandas"):
        return _spacing_of_dates(stamps, clock)
    return gap if _fits(stamps, gap, clock) else None


def following(last: np.ndarray, spacing: Spacing, count: int, clock: Clock) -> np.ndarray:
    """Return the `count` stamps that follow the stamp `last`."""
    if not isinstance(spacing, str):
        gap = int(spacing) if spacing.is_integer() else spacing
        return last + np.arange(1, count + 1) * gap * clock.tick
    pandas = import_optional("pandas", "pandas")
    months = spacing.removesuffix(" months")
    frequency = pandas.DateOffset(months=int(months)) if months.isdigit() else spacing
    dates = pandas.date_range(to_pandas(last[None], clock)[0], periods=count + 1, freq=frequency)
    stamps = read_stamps(dates, "dates").values
    return stamps[stamps > last][:count]


def to_pandas(stamps: np.ndarray, clock: Clock, name: str | None = None) -> "Index":
    """Return a vector of stamps as a pandas index, in the clock's time zone."""
    index = import_optional("pandas", "pandas").Index(stamps, name=name)
    return index.tz_localize("UTC").tz_convert(time_zone(clock.zone)) if clock.zone else index


def _spacing_of_dates(stamps: np.ndarray, clock: Clock) -> str | None:
    """Return the spacing of three or more dates. It names no weekday, in which units may differ."""
    dates = to_pandas(stamps, clock)
    months = np.diff(12 * dates.year + dates.month)
    is_monthly = months.min() == months.max() > 0 and dates.day.min() == dates.day.max() <= 28
    if is_monthly:
        return f"{months[0]} months"
    frequency = import_optional("pandas", "pandas").DatetimeIndex(dates, freq="infer").freq
    is_weekly = type(frequency).__name__ == "Week"
    return f"{7 * frequency.n}D" if is_weekly else frequency and frequency.freqstr


def _fits(stamps: np.ndarray, spacing: Spacing, clock: Clock) -> bool:
    """Return whether the stamps have this spacing, up to the rounding of float32."""
    expected = following(np.asarray(stamps[0]), spacing, len(stamps) - 1, clock)
    mean_gap = (stamps[-1] - stamps[0]) / (len(stamps) - 1)
    return bool((abs(stamps[1:] - expected) <= 1e-3 * mean_gap).all())
