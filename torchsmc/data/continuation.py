"""Joining new rows to the end of an earlier series, for a resumed run or a forecast."""

import copy
from dataclasses import replace

import numpy as np

from ..tensors.pytree import leaves
from .rows import is_by_unit, take_rows, take_units
from .stamps import Stamps
from .time_series import TimeSeries
from .timeline import Timeline, first_flagged, format_labels, positions_of


def continue_after(series: TimeSeries, end: Timeline, *, may_tie: bool = False) -> TimeSeries:
    """Return `series` as the continuation of a series whose last rows were `end`.

    It starts at the last times of `end`, and has its units, clock and order of columns.

    Raises:
        ValueError: If a row overlaps the earlier series. The first row may tie with the last
            earlier one if `may_tie`, or if the series has that time as its `start`.
    """
    series = arrange_like(series, end)
    line, last = series.timeline, end.stamps[-1]
    if line.has_times:
        stamps = end.clock.adopt(Stamps(line.stamps, line.clock.zone), "the new times")
        first = end.clock.adopt(Stamps(line.first, line.clock.zone), "start")
    elif end.has_times:
        raise ValueError(
            "the state is from a series with times, so what follows it needs times too: give a "
            "TimeSeries to run, time= to update or step, or times= to forecast"
        )
    else:
        stamps, first = line.stamps - line.stamps[0] + last + 1, last
    has_rows = line.is_present[0]
    is_tie_meant = may_tie | ((first == last) & (line.start is not None))
    overlaps = has_rows & ((stamps[0] < last) | ((stamps[0] == last) & ~is_tie_meant))
    if at := first_flagged(np.atleast_1d(overlaps)):
        new, old = (end.clock.format(np.atleast_1d(x)[at]) for x in (stamps[0], last))
        found = f"{replace(line, unit_name=end.unit_name).locate(0, *at)} is at {new}"
        if series.y is None:
            raise ValueError(f"the future starts after the last reading, at {old}, but its {found}")
        advice = " If it is a second reading at that time, pass start=." if new == old else ""
        raise ValueError(
            f"{found}, but the state has already been filtered up to {old}. "
            f"Give only later rows, as data.split(time)[1] does.{advice}"
        )
    series.timeline = replace(
        line,
        stamps=np.where(has_rows, stamps, last),
        clock=end.clock,
        start=None if series.times is None else np.asarray(last),
        max_dt=end.max_dt if line.max_dt is None else line.max_dt,
        spacing=end.spacing,
        time_name=end.time_name,
        unit_name=end.unit_name,
    )
    series.timeline.check()
    if series.covariates is not None:
        series.covariates.check_span(series.timeline)
    return series


def arrange_like(series: TimeSeries, other: Timeline) -> TimeSeries:
    """Return a copy with the columns and units of `other`. A unit that it lacks has no rows."""
    series, line = copy.copy(series), series.timeline
    if line.observed and other.observed and line.observed != other.observed:
        if sorted(line.observed) != sorted(other.observed):
            raise ValueError(f"y has the columns {line.observed}, but had {other.observed} before")
        series.y = series.y[..., [line.observed.index(name) for name in other.observed]]
        series.timeline = line = replace(line, observed=other.observed)
    if line.units is None:
        return series if other.units is None else _as_panel(series, other)
    if other.units is None:
        return series  # The filter checks that its batch fits.
    positions = np.full(len(other.units), -1)
    positions[positions_of(line.units, other.units)] = range(len(line.units))
    series = take_units(series, positions.tolist(), other.units)
    lengths = np.where(positions < 0, 0, series.timeline.is_present.sum(0))
    return take_rows(series, 0 * lengths, lengths)


def _as_panel(series: TimeSeries, other: Timeline) -> TimeSeries:
    """Return a series whose columns share their times as a panel with the units of `other`."""
    assert other.units is not None
    line, units = series.timeline, other.units
    if line.observed and set(line.observed) <= set(units):
        units, line = line.observed, replace(line, observed=None)
    if not all(is_by_unit(part, len(units)) for part in leaves(series.y)):
        raise ValueError(
            f"the earlier rows were a panel of {format_labels(other.units)}, so y needs a column "
            "for each, or must be a TimeSeries that names its units"
        )
    series.timeline = replace(
        line,
        stamps=line.stamps[:, None].repeat(len(units), 1),
        start=None if line.start is None else np.full(len(units), line.start),
        units=units,
        lengths=np.full(len(units), len(line)),
    )
    return arrange_like(series, other)
