"""Cuts data at a past row, for a forecast that branches from there."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from ..data.labels import align_units
from ..data.origins import row_of
from ..data.read_arrays import input_columns_of
from ..data.series import Data
from ..data.time_series import TimeSeries
from ..tensors.arrays import Inputs, Observations
from ..tensors.checks import check_count
from ..tensors.warn import capture_warnings


class Branch(NamedTuple):
    """The arguments of `forecast` that say what it is given, and what it is to simulate."""

    y: Observations
    inputs: Inputs
    num_steps: int | None
    times: Any
    future_inputs: Inputs


def branch_at(start: Any, whole: Branch) -> Branch:
    """Return the forecast from the rows before `start`. Later rows give the times and inputs."""
    y, inputs, num_steps, times, future_inputs = whole
    with capture_warnings(Warning):  # The forecast itself gives them.
        data = Data.read(y, inputs)
    row = row_of(start, data.labels, 1, data.length)
    past = whole._replace(y=_rows(y, slice(row)), inputs=_rows(inputs, slice(row)))
    if times is not None:
        return past
    count = check_count("num_steps", data.length - row if num_steps is None else num_steps)
    if row + count > data.length:
        if data.inputs is not None and future_inputs is None:
            raise ValueError(
                f"y has only {data.length - row} rows from start on, so a forecast of {count} "
                "steps needs future_inputs"
            )
        return past
    later = slice(row, row + count)
    if not isinstance(y, TimeSeries):
        planned = _rows(inputs, later) if future_inputs is None else future_inputs
        return past._replace(num_steps=count, future_inputs=planned)
    series = y[later]
    if future_inputs is not None:
        future_inputs = align_units(future_inputs, series.units)
        series.inputs = Data.unobserved(len(series), future_inputs, columns=data.columns).inputs
        labels = {} if series.units else input_columns_of(future_inputs)
        series.timeline = replace(series.timeline, input_columns=labels)
    return past._replace(num_steps=None, times=series, future_inputs=None)


def _rows(data: Any, rows: slice) -> Any:
    if isinstance(data, Mapping):
        return {key: _rows(part, rows) for key, part in data.items()}
    return None if data is None else getattr(data, "iloc", data)[rows]
