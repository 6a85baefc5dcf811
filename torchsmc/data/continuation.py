"""Joining new rows to the end of an earlier series, for a resumed run or a forecast."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..tensors.pytree import UserState, leaves
from .labels import are_positions, order_of
from .rows import is_by_unit, take_rows, take_units
from .stamps import DAY, Stamps, kind_of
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
        _check_time_unit(line, end)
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


def _check_time_unit(line: Timeline, end: Timeline) -> None:
    """Raise if the new rows were given a `time_unit` other than that of the earlier ones."""
    new, old = line.clock, end.clock
    if kind_of(new.tick) == kind_of(old.tick) == "durations" and new.tick not in (DAY, old.tick):
        raise ValueError(
            f"the new times count in{new.unit_name}, but the earlier ones in{old.unit_name}. "
            "Give them the same time_unit."
        )


def arrange_like(series: TimeSeries, other: Timeline) -> TimeSeries:
    """Return a copy with the columns and units of `other`. A unit that it lacks has no rows."""
    series, line = copy.copy(series), series.timeline
    if line.units is None and other.units is not None:
        return _as_panel(series, other)
    if line.observed and other.observed and len(line.observed) > len(other.observed):
        _refuse_other_columns("y", line.observed, other.observed)  # Readings would be dropped.
    series.y = _in_order(series.y, "y", line.observed, other.observed)
    series.inputs = _inputs_in_order(series, other.input_columns)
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
    values: Tensor, name: str, labels: Sequence[Label] | None, wanted: Sequence[Label] | None
) -> Tensor:
    """Return `values`, whose last dimension has these `labels`, with the `wanted` columns."""
    if not labels or not wanted or list(labels) == list(wanted):
        return values
    if (order := order_of(labels, wanted)) is not None:
        return values[..., order]
    _refuse_other_columns(name, labels, wanted)
    return values


def _refuse_other_columns(name: str, labels: Sequence[Label], wanted: Sequence[Label]) -> None:
    """Raise, unless either has a frame's default labels, which are matched by position."""
    if not (are_positions(labels) or are_positions(wanted)):
        raise ValueError(f"{name} has the columns {list(labels)}, but had {list(wanted)} before")


def _inputs_in_order(series: TimeSeries, wanted: Mapping[str, Sequence[Label]]) -> UserState:
    """Return the inputs with the `wanted` columns, which are keyed as `input_columns` is."""
    labels = series.timeline.input_columns
    if not isinstance(series.inputs, dict):
        return _in_order(series.inputs, "inputs", labels.get(""), wanted.get(""))
    return {
        key: _in_order(x, f"inputs[{key!r}]", labels.get(key), wanted.get(key))
        for key, x in series.inputs.items()
    }


def _as_panel(series: TimeSeries, other: Timeline) -> TimeSeries:
    """Return a series whose columns share their times as a panel with the units of `other`."""
    assert other.units is not None
    line, known = series.timeline, other.units

    def are_units(labels: Sequence[Label]) -> bool:
        is_default = len(labels) < len(known) and are_positions(labels)
        return set(labels) <= set(known) and not is_default

    units = known
    if line.observed and are_units(line.observed):
        units, line = line.observed, replace(line, observed=None)
    elif line.observed and not other.observed and not are_positions(line.observed):
        positions_of(line.observed, units)  # It raises, and names the column that is no unit.
    by_unit = {key: units for key, labels in line.input_columns.items() if are_units(labels)}
    series.inputs = _inputs_in_order(series, by_unit)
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
        observed=line.observed_names,
        input_columns={k: x for k, x in line.input_columns.items() if k not in by_unit},
        lengths=np.full(len(units), len(line)),
    )
    return arrange_like(series, other)
