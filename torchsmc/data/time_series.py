"""`TimeSeries`: observations with their times, inputs and units."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import Inputs
from ..tensors.pytree import State, UserState
from .covariates import Covariates
from .long_table import LongTable
from .read_arrays import Arrays, implied_dtype, read_arrays
from .rows import Rows, take_rows, take_units
from .stamps import Clock, Duration, Stamps, read_duration, read_stamps
from .timeline import Label, Timeline, as_label, as_labels, format_labels, positions_of


class TimeSeries(Rows):
    """A series with its times, or a panel of units that each have their own times and length.

    It goes wherever `y` does. The units of a panel are the batch dimension. `data[a:b]` takes
    some rows, `data.split(time)` cuts at a time, and `data.select(units)` takes some units.

    Args:
        y: `(T, *batch, *event)` or a dict of such arrays, or a list with one series for each unit.
            None gives times with no readings, such as those of a forecast.
        times: Numbers, dates or durations: `(T,)`, `(T, units)`, or a list of each unit's. They
            may tie. By default they are the dates in the index of `y`, or else 0, 1, 2, ...
        inputs: `(T, ...)`, a dict of such arrays, or a list of each unit's. In a panel, an array
            is `(T, units, ...)`, or else shared by the units.
        lengths: The number of rows of each unit, if `y` is padded. The padding is ignored.
        start: The time of the initial state: one time, one for each unit, or a dict by unit. By
            default it is the unit's first time.
        max_dt: The longest step of `transition`. A longer gap is cut into equal sub-steps.
        units: The names of the units. By default they are the columns of `y`, or 0, 1, 2, ...
        time_unit: What dates and durations are counted in: a timedelta, or text such as `"h"` or
            `"week"`. The default is days. Dates count from the earliest `start`.
        covariates: A frame of inputs that have times of their own, in its column `time`. If it
            has a column `unit`, each unit has its own. They join `step.inputs` by name.
        interpolate: The covariates that are linear between their times, or True for all. The
            others are held at their latest value.

    Attributes:
        y: The observations as tensors, with NaN past a unit's end.
        inputs: The inputs as tensors. Past a unit's end, its last row is held.
        dtype: The dtype that `y` implies, for a model that has no tensors of its own.
        timeline: The times as they were given, and the units' names.
    """

    covariates: Covariates | None

    def __init__(
        self,
        y: Any,
        times: Any = None,
        inputs: Inputs | Sequence[Inputs] = None,
        lengths: Sequence[int] | Tensor | np.ndarray | None = None,
        start: Any = None,
        max_dt: Duration | None = None,
        *,
        units: Iterable[Label] | None = None,
        time_unit: Duration | None = None,
        covariates: Any = None,
        interpolate: bool | Collection[str] = False,
    ) -> None:
        arrays = read_arrays(y, times, inputs, lengths, units)
        self._set(arrays, start, max_dt, time_unit, covariates, interpolate)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        time: str | None,
        observed: str | Sequence[str] | None,
        unit: str | None = None,
        inputs: str | Sequence[str] | None = None,
        start: Any = None,
        max_dt: Duration | None = None,
        time_unit: Duration | None = None,
        covariates: Any = None,
        interpolate: bool | Collection[str] = False,
    ) -> "TimeSeries":
        """Read a long pandas or polars frame, which has a row for each unit and time.

        The rows may be in any order. The units are in the order of their first rows. The other
        arguments are those of `TimeSeries`.

        Args:
            time: The column of times, or the level of a pandas index. None takes each unit's rows
                in the order given, one step apart.
            observed: The column of readings, or a list of columns. These go to the likelihood's
                sites by name. If it has no named sites, they are a vector in the order listed.
            unit: The column that tells the units of a panel apart.
            inputs: A column, which is `step.inputs`, or a list, which makes `step.inputs` a dict.
            start: As for `TimeSeries`, or the column that holds each unit's.
            covariates: A frame with the column `time`, and the column `unit` if they differ by
                unit. Each other column is a covariate.
        """
        table = LongTable(frame, time, unit, "the frame")
        table.warn_if_a_panel([time, *_as_list(observed), *_as_list(inputs)])
        y = names = None
        if isinstance(observed, str):
            y = table.numbers(observed, may_be_missing=True)
        elif observed is not None:
            names = tuple(observed)
            y = torch.stack([table.numbers(x, may_be_missing=True) for x in names], -1)
        rows: UserState = {name: table.numbers(name) for name in _as_list(inputs)} or None
        if isinstance(inputs, str):
            rows = rows[inputs]
        if isinstance(start, str) and start in table.columns:
            starts = read_stamps(table.column(start), f"the column {start!r}", table.locate)
            start = Stamps(np.asarray(np.fmin.reduce(starts.values[table.rows])), starts.zone)
        stamps = None if time is None else table.stamps
        arrays = Arrays(y, rows, stamps, table.units, table.lengths, names)
        arrays = arrays._replace(time_name=time or "time", unit_name=unit or "unit")
        series = cls.__new__(cls)
        series._set(arrays, start, max_dt, time_unit, covariates, interpolate)
        return series

    def _set(
        self,
        arrays: Arrays,
        start: Any,
        max_dt: Duration | None,
        time_unit: Duration | None,
        covariates: Any,
        interpolate: bool | Collection[str],
    ) -> None:
        """Set every attribute from the arrays that a constructor has read, and check them."""
        timeline = arrays.timeline(time_unit)
        if start is not None:
            first = _time_of_each_unit(start, timeline, "start")
            clock = Clock.starting_at(Stamps(first, timeline.clock.zone), time_unit)
            timeline = replace(timeline, start=first, clock=clock)
        if max_dt is not None:
            timeline = replace(timeline, max_dt=read_duration(max_dt, "max_dt"))
        self.y, self.inputs, self.timeline = arrays.y, arrays.inputs, timeline
        self.dtype = arrays.dtype or implied_dtype(self.y, self.y)
        self.covariates = None
        if covariates is not None:
            unit = timeline.unit_name if timeline.units else None
            self.covariates = Covariates.read(covariates, interpolate, timeline.time_name, unit)
            names = self.covariates.values.keys()
            self.timeline = timeline = replace(timeline, covariates=tuple(names))
            if isinstance(self.inputs, Tensor) or names & (self.inputs or {}).keys():
                raise ValueError(
                    f"the covariates {list(names)} join the inputs by name, so the inputs must be "
                    "a dict (in from_frame, a list of columns) with other names"
                )
        timeline.check()
        if self.covariates is not None:
            self.covariates.check_span(timeline)
        if timeline.lengths is not None:
            padded = take_rows(self, 0 * timeline.lengths, timeline.lengths)
            self.y, self.inputs, self.timeline = padded.y, padded.inputs, padded.timeline

    @property
    def units(self) -> tuple[Label, ...] | None:
        """The names of a panel's units."""
        return self.timeline.units

    @property
    def lengths(self) -> Tensor | None:
        """The number of rows of each unit of a panel."""
        return None if self.timeline.lengths is None else torch.tensor(self.timeline.lengths)

    @property
    def max_dt(self) -> float | None:
        """The longest step of `transition`, in the model's unit of time."""
        return self.timeline.longest_substep

    @property
    def times(self) -> Tensor | None:
        """The times that the model sees, in float64: `(T,)`, or `(T, units)` in a panel.

        It is None if the rows are plain steps, with no times, `start`, `max_dt` or covariates.
        """
        line = self.timeline
        uses_time = any(x is not None for x in (line.start, line.max_dt, self.covariates))
        if not (line.has_times or uses_time):
            return None
        return torch.from_numpy(line.clock.numbers(line.stamps))

    @property
    def gaps(self) -> Tensor | None:
        """The length of the interval that ends at each row, shaped as `times`."""
        return None if self.times is None else torch.from_numpy(self.timeline.gaps)

    @property
    def start(self) -> Tensor | None:
        """The time of the initial state, shaped as a row of `times`."""
        line = self.timeline
        return None if self.times is None else torch.from_numpy(line.clock.numbers(line.first))

    def covariates_at(self, times: Tensor) -> dict[str, Tensor]:
        """Return each covariate at the model's `times`, which are `(S,)` or `(S, units)`."""
        return {} if self.covariates is None else self.covariates.at(times, self.timeline)

    def __len__(self) -> int:
        return len(self.timeline)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        """Refuse, since the times would be lost. A type checker then takes a series for a `y`."""
        raise TypeError("one array is needed here, not a TimeSeries. Its readings alone are .y")

    def __getitem__(self, rows: slice) -> "TimeSeries":
        """Return consecutive rows of every unit. A unit that has ended stays, with no rows."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError(
                f"a TimeSeries takes a slice of consecutive rows, such as [10:20], not {rows!r}. "
                "For units, use .select(units)."
            )
        if not all(x is None or hasattr(x, "__index__") for x in (rows.start, rows.stop)):
            raise TypeError("a slice counts rows. To cut a TimeSeries at a time, use .split(time).")
        first, stop, _ = rows.indices(len(self))
        lengths = self.timeline.is_present.sum(0)
        return take_rows(self, np.minimum(first, lengths), np.minimum(stop, lengths))

    def split(self, time: Any) -> tuple["TimeSeries", "TimeSeries"]:
        """Return the rows up to and including `time`, and the later rows."""
        line = self.timeline
        is_early = line.is_present & (line.stamps <= _time_of_each_unit(time, line, "time"))
        cut, lengths = is_early.sum(0), line.is_present.sum(0)
        return take_rows(self, 0 * cut, cut), take_rows(self, cut, lengths)

    def select(self, units: Iterable[Label]) -> "TimeSeries":
        """Return the panel of the named units, in the order given, as long as its longest unit."""
        names = as_labels(units)
        series = take_units(self, positions_of(names, self.units), names)
        lengths = series.timeline.is_present.sum(0)
        return take_rows(series, 0 * lengths, lengths)

    def __repr__(self) -> str:
        line, lines = self.timeline, {}
        head = _count(len(self), "row")
        if line.units and line.lengths is not None:
            shortest = "" if line.lengths.min() == len(self) else f"{line.lengths.min()} to "
            head = f"{_count(len(line.units), 'unit')} of {shortest}{head}"
            lines[line.unit_name] = format_labels(line.units)
        if self.times is not None:
            lines[line.time_name] = line.describe_times()
        if self.y is not None:
            lines["y"] = _describe(self.y) + (f" {list(line.observed)}" if line.observed else "")
        if self.inputs is not None:
            lines["inputs"] = _describe(self.inputs)
        if self.covariates is not None:
            lines["covariates"] = ", ".join(self.covariates.values)
        width = max(map(len, lines), default=0) + 2
        rows = (f"  {name:<{width}}{text}" for name, text in lines.items())
        return "\n".join([f"TimeSeries: {head}", *rows])


def _as_list(columns: str | Sequence[str] | None) -> list[str]:
    return [columns] if isinstance(columns, str) else list(() if columns is None else columns)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _describe(arrays: State) -> str:
    if isinstance(arrays, Tensor):
        return str(tuple(arrays.shape))
    return ", ".join(f"{name} {_describe(array)}" for name, array in arrays.items())


def _time_of_each_unit(time: Any, timeline: Timeline, name: str) -> np.ndarray:
    """Read one time, one for each unit, or a dict or pandas series by unit, as a row of stamps."""
    if timeline.units and hasattr(time, "items"):
        by_unit = {as_label(unit): value for unit, value in time.items()}
        if absent := [unit for unit in timeline.units if unit not in by_unit]:
            raise ValueError(f"{name} has no entry for {timeline.unit_name} {absent[0]!r}")
        time = [by_unit[unit] for unit in timeline.units]
    stamps = read_stamps(time, name)
    shape = timeline.stamps.shape[1:]
    if stamps.values.shape not in ((), shape):
        raise ValueError(
            f"{name} must be one time, or one for each unit of a panel, "
            f"but its shape is {stamps.values.shape}"
        )
    return np.broadcast_to(timeline.clock.adopt(stamps, name), shape).copy()
