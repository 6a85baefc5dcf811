"""Making a `TimeSeries` of what follows a state: a single row, or the times of a forecast."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..tensors.arrays import Inputs, as_tensor, natural_dtype
from ..tensors.checks import check_count
from ..tensors.pytree import leaves
from .columns import ColumnLabels
from .continuation import continue_after
from .dates import dates_of
from .labels import holds_dates, index_of
from .stamps import Stamps, kind_of, read_stamps
from .time_series import TimeSeries
from .timeline import Label, Timeline, as_label, positions_of


def follow(series: TimeSeries, start: int, columns: ColumnLabels | None) -> TimeSeries:
    """Return the series whose first row is step `start`, after data with these `columns`."""
    if not start:
        return series
    if columns is not None and columns.end is not None:
        return continue_after(series, columns.end)
    line = series.timeline
    if line.has_times and line.start is not None:
        return series
    if kind_of(line.stamps) != "numbers":
        raise ValueError(
            "the state is from a plain y, whose rows are one step apart, so it has no time for "
            "dates to follow. Filter a TimeSeries from the first row, or give this one the "
            "state's time as its start=."
        )
    units = columns.units if columns else None
    names = units and units.labels
    labels = {"observed": names} if line.units is None else {"units": names or line.units}
    shape = () if line.units is None else (len(labels["units"] or ()),)
    end = Timeline(np.full((1, *shape), start - 1), has_times=False, **labels)  # type: ignore
    return continue_after(series, end)


def timed_row(
    y: Any, inputs: Inputs, time: Any, end: Timeline | None, **options: Any
) -> TimeSeries:
    """Return one row as a series. `time` is one time, one for each unit, or None.

    It may tie with the last time of `end`. The `options` are those of `TimeSeries`.
    """
    if time is None and end is not None and end.has_times and holds_dates(dates_of(y, True)):
        time = dates_of(y, True)[0]  # type: ignore[index]
    known = end.units if end is not None else None
    times = units = None
    if known and hasattr(time, "items"):
        by_unit = {as_label(unit): value for unit, value in time.items()}
        units = tuple(known[at] for at in sorted(positions_of(list(by_unit), known)))
        time = [by_unit[unit] for unit in units]
    if time is not None:
        stamps = read_stamps(time, "time")
        times = Stamps(stamps.values[None], stamps.zone)
        if end is not None:
            options["start"] = stamps
        if units is None and stamps.values.ndim and not hasattr(y, "iloc"):
            units = known
    series = TimeSeries(_as_rows(y, known), times, _as_rows(inputs, known), units=units, **options)
    if not isinstance(y, Mapping) and not hasattr(y, "iloc"):
        series.dtype = natural_dtype(series.y, y)
    return series


def future_series(
    num_steps: int | None, times: Any, inputs: Inputs, columns: ColumnLabels | None
) -> TimeSeries | None:
    """Return the rows of a forecast after data with these `columns`, or None for plain steps."""
    if (num_steps is None) == (times is None):
        raise TypeError("give either num_steps or times")
    num_steps = None if num_steps is None else check_count("num_steps", num_steps)
    end = columns.end if columns else None
    if isinstance(times, TimeSeries):
        if inputs is not None:
            raise ValueError("a TimeSeries holds its own inputs: give them to it, not as inputs=")
        times = copy.copy(times)
        times.y = None
        return times
    if end is not None and kind_of(end.stamps) == "dates":
        for dates in dated_indexes(inputs):
            continue_after(TimeSeries(None, dates), replace(end, covariates=()))
            times = dates if times is None and len(dates) == num_steps else times
    units = None
    if isinstance(times, Mapping):
        units, times = list(times), list(times.values())
    elif times is None and end is not None and num_steps is not None:
        times = end.next_times(num_steps)
    elif times is None:
        return None
    elif isinstance(times, str) or not hasattr(times, "__len__"):
        times = [times]
    series = TimeSeries(None, times, inputs, units=units)
    if end is not None and units is None and series.units and end.units:
        series = TimeSeries(None, times, inputs, units=end.units)
    if end is not None and num_steps is not None:
        series.timeline = replace(series.timeline, has_times=end.has_times)
    return series


def with_covariates(future: TimeSeries, past: TimeSeries) -> TimeSeries:
    """Return `future` with the covariates of `past`, unless it has its own values of them."""
    given = future.inputs if isinstance(future.inputs, dict) else {}
    if future.covariates or set(past.timeline.covariates) <= given.keys():
        return future
    future = copy.copy(future)
    future.covariates = past.covariates
    future.timeline = replace(future.timeline, covariates=past.timeline.covariates)
    return future


def dated_indexes(inputs: Inputs) -> list[Any]:
    """Return the index of each array of inputs whose rows are labelled by dates."""
    arrays = leaves(dict(inputs) if isinstance(inputs, Mapping) else inputs)
    return [index for index in map(index_of, arrays) if holds_dates(index)]


def _as_rows(row: Any, units: tuple[Label, ...] | None) -> Any:
    """Give a row, or a dict of rows, a time dimension of size 1. Names and units label columns."""
    if isinstance(row, Mapping):
        return {key: _as_rows(part, units) for key, part in row.items()}
    if hasattr(row, "iloc"):
        known = set(units or ())
        is_named = row.ndim == 1 and all(isinstance(x, str) or x in known for x in row.index)
        if is_named or (row.ndim == 2 and len(row) == 1):
            return (row.to_frame().T if is_named else row).reset_index(drop=True).infer_objects()
    return None if row is None else as_tensor(row, "the row")[None]
