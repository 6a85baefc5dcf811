"""Joining new rows to the end of an earlier series, for a resumed run or a forecast."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..tensors.pytree import leaves
from .rows import is_by_unit, take_rows, take_units
from .stamps import Stamps
from .time_series import TimeSeries
from .timeline import Label, Timeline, first_flagged, format_labels, positions_of


def continue_after(series: TimeSeries, end: Timeline) -> TimeSeries:
    """Return `series` as the continuation of a series whose last rows were `end`.

    It starts at the last times of `end`, and has its units, clock and order of columns. If the
    earlier rows had no times, they were 0, 1, 2, ..., and each step stays at most 1 long.

    Raises:
        ValueError: If a row overlaps the earlier series. The first row may tie with the last
            earlier one only if the series has that time as its `start`.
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
    is_tie_meant = (first == last) & (line.start is not None)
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
    max_dt = line.max_dt or end.max_dt or (1.0 if line.has_times > end.has_times else None)
    series.timeline = replace(
        line,
        stamps=np.where(has_rows, stamps, last),
        clock=end.clock,
        start=None if series.times is None and max_dt is None else np.asarray(last),
        max_dt=max_dt,
        spacing=end.spacing,
        time_name=end.time_name,
        unit_name=end.unit_name,
    )
    series.timeline.check()
    given = (*line.covariates, *(series.inputs if isinstance(series.inputs, dict) else ()))
    if lacking := [name for name in end.covariates if name not in given]:
        raise ValueError(
            f"the earlier rows had the covariates {lacking}, so those that follow need them too. "
            "For a forecast, pass times=TimeSeries(None, times, covariates=...)."
        )
    if series.covariates is not None:
        series.covariates.check_span(series.timeline)
    return series


def arrange_like(series: TimeSeries, other: Timeline) -> TimeSeries:
    """Return a copy with the columns and units of `other`. A unit that it lacks has no rows."""
    series, line = copy.copy(series), series.timeline
    if line.units is None and other.units is not None:
        return _as_panel(series, other)
    series.y = _in_order(series.y, line.observed, other.observed, "y")
    for key, names in line.input_columns.items():
        earlier = other.input_columns.get(key)
        if key:
            reordered = _in_order(series.inputs[key], names, earlier, f"inputs[{key!r}]")
            series.inputs = series.inputs | {key: reordered}
        else:
            series.inputs = _in_order(series.inputs, names, earlier, "inputs")
    series.timeline = replace(
        line,
        observed=other.observed or line.observed,
        input_columns=line.input_columns | other.input_columns,
    )
    if line.units is None or other.units is None:
        return series  # The filter checks that its batch fits.
    positions = np.full(len(other.units), -1)
    positions[positions_of(line.units, other.units)] = range(len(line.units))
    series = take_units(series, positions.tolist(), other.units)
    lengths = np.where(positions < 0, 0, series.timeline.is_present.sum(0))
    return take_rows(series, 0 * lengths, lengths)


def _in_order(
    values: Tensor, names: Sequence[Label] | None, earlier: Sequence[Label] | None, name: str
) -> Tensor:
    """Return `values`, whose last dimension has these `names`, in the `earlier` order."""
    if not names or not earlier or list(names) == list(earlier):
        return values
    if set(names) != set(earlier):
        raise ValueError(f"{name} has the columns {list(names)}, but had {list(earlier)} before")
    return values[..., [names.index(column) for column in earlier]]


def _as_panel(series: TimeSeries, other: Timeline) -> TimeSeries:
    """Return a series whose columns share their times as a panel with the units of `other`."""
    assert other.units is not None
    line, units = series.timeline, other.units
    if line.observed and set(line.observed) <= set(units):
        units, line = line.observed, replace(line, observed=None, input_columns={})
    elif line.observed and not other.observed:
        positions_of(line.observed, units)  # It raises, and names the column that is no unit.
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
