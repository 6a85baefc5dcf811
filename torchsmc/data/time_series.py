"""`TimeSeries`: observations with their times, inputs and units."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import Inputs, natural_dtype
from ..tensors.pytree import State, leaves, tree_map
from .covariates import Covariates
from .long_table import LongTable, as_label
from .read_arrays import Arrays, is_by_unit, read_arrays
from .stamps import Clock, Duration, Stamps, read_duration, read_stamps
from .timeline import Label, Timeline, first_flagged, format_labels


class TimeSeries:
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
        timeline: The times as they were given, and the units' names.
    """

    y: State
    inputs: State
    timeline: Timeline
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
        y = names = None
        if isinstance(observed, str):
            y = table.numbers(observed, may_be_missing=True)
        elif observed is not None:
            names = tuple(observed)
            y = torch.stack([table.numbers(x, may_be_missing=True) for x in names], -1)
        rows: State = None
        if inputs is not None:
            is_one = isinstance(inputs, str)
            rows = table.numbers(inputs) if is_one else {x: table.numbers(x) for x in inputs}  # type: ignore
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
        self.covariates = None
        if covariates is not None:
            unit = timeline.unit_name if timeline.units else None
            self.covariates = Covariates.read(covariates, interpolate, timeline.time_name, unit)
            names = self.covariates.values.keys()
            if isinstance(self.inputs, Tensor) or names & (self.inputs or {}).keys():
                raise ValueError(
                    f"the covariates {list(names)} join the inputs by name, so the inputs must be "
                    "a dict (in from_frame, a list of columns) with other names"
                )
        self._check()
        if timeline.lengths is not None:
            self._gather(np.zeros_like(timeline.lengths), timeline.lengths)

    def _check(self) -> None:
        self.timeline.check()
        if self.covariates is not None:
            self.covariates.check_span(self.timeline)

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
        return self._rows(np.minimum(first, lengths), np.minimum(stop, lengths))

    def split(self, time: Any) -> tuple["TimeSeries", "TimeSeries"]:
        """Return the rows up to and including `time`, and the later rows."""
        line = self.timeline
        is_early = line.is_present & (line.stamps <= _time_of_each_unit(time, line, "time"))
        cut, lengths = is_early.sum(0), line.is_present.sum(0)
        return self._rows(0 * cut, cut), self._rows(cut, lengths)

    def select(self, units: Iterable[Label]) -> "TimeSeries":
        """Return the panel of the named units, in the order given, as long as its longest unit."""
        named = [units] if isinstance(units, str | int) else units
        names = [as_label(unit) for unit in named]
        series = self._with_units(self.timeline.positions_of(names), tuple(names))
        lengths = series.timeline.is_present.sum(0)
        return series._rows(0 * lengths, lengths)

    def after(self, end: Timeline) -> "TimeSeries":
        """Return the series as the continuation of one whose last rows were `end`.

        It starts at the last times of `end`, and has its units, clock and order of columns. A unit
        that has no new rows gets the length 0.

        Raises:
            ValueError: If a row overlaps the earlier series. A row may tie with the last earlier
                one only if `start` is that time too.
        """
        series = self._like(end)
        line, last = series.timeline, end.stamps[-1]
        if line.has_times:
            zone = line.clock.zone
            stamps = end.clock.adopt(Stamps(line.stamps, zone), "the times of the new rows")
            first = end.clock.adopt(Stamps(line.first, zone), "start")
        elif end.has_times:
            raise ValueError("the earlier rows had times, so the rows that follow need times too")
        else:
            stamps, first = line.stamps - line.stamps[0] + last + 1, last
        has_rows = line.is_present[0]
        may_tie = (first == last) & (line.start is not None)
        overlaps = has_rows & ((stamps[0] < last) | ((stamps[0] == last) & ~may_tie))
        if at := first_flagged(np.atleast_1d(overlaps)):
            new, old = (end.clock.format(np.atleast_1d(x)[at]) for x in (stamps[0], last))
            advice = " If it is a second reading at that time, pass start=." if new == old else ""
            raise ValueError(
                f"{line.locate(0, *at)} is at {new}, but the state has already been filtered up "
                f"to {old}. Give only later rows, as data.split(time)[1] does.{advice}"
            )
        series.timeline = replace(
            line,
            stamps=np.where(has_rows, stamps, last),
            clock=end.clock,
            start=np.asarray(last) if line.has_times or self.times is not None else None,
            max_dt=end.max_dt if line.max_dt is None else line.max_dt,
            time_name=end.time_name,
            unit_name=end.unit_name,
        )
        series._check()
        return series

    def _like(self, end: Timeline) -> "TimeSeries":
        """Return a copy with the units and the columns of `end`."""
        series, line = copy.copy(self), self.timeline
        if line.observed and end.observed and line.observed != end.observed:
            if sorted(line.observed) != sorted(end.observed):
                raise ValueError(f"y has the columns {line.observed}, but had {end.observed}")
            series.y = self.y[..., [line.observed.index(name) for name in end.observed]]
            series.timeline = line = replace(line, observed=end.observed)
        if end.units is None:
            if line.units is not None:
                raise ValueError("the earlier rows were one series, but the new rows are a panel")
            return series
        if line.units is None:  # The units share these times.
            count = len(end.units)
            if not all(is_by_unit(part, count) for part in leaves(self.y)):
                raise ValueError(f"y must have a column for each of {format_labels(end.units)}")
            stamps = line.stamps[:, None].repeat(count, 1)
            start = None if line.start is None else np.full(count, line.start)
            lengths = np.full(count, len(line))
            line = replace(line, stamps=stamps, start=start, units=end.units, lengths=lengths)
            series.timeline = line
            return series
        positions = np.full(len(end.units), -1)
        positions[end.positions_of(list(line.units))] = range(len(line.units))
        series = series._with_units(positions.tolist(), end.units)
        lengths = np.where(positions < 0, 0, series.timeline.is_present.sum(0))
        series._gather(0 * lengths, lengths)
        return series

    def _with_units(self, positions: list[int], names: tuple[Label, ...]) -> "TimeSeries":
        """Return a copy that has the units at these positions, under these names."""
        series, line = copy.copy(self), self.timeline
        assert line.lengths is not None
        count = len(line.lengths)
        series.y, series.inputs = (
            tree_map(lambda x: x[:, positions] if is_by_unit(x, count) else x, part)
            for part in (self.y, self.inputs)
        )
        series.timeline = replace(
            line,
            stamps=line.stamps[:, positions],
            start=None if line.start is None else line.start[positions],
            units=names,
            lengths=line.lengths[positions],
        )
        return series

    def _rows(self, first: np.ndarray, stop: np.ndarray) -> "TimeSeries":
        """Return each unit's rows from `first` up to `stop`."""
        if not np.any(stop > first):
            raise ValueError(f"that leaves no rows, of a series that has {len(self)}")
        series = copy.copy(self)
        series._gather(first, np.maximum(stop - first, 0))
        if np.any(first > 0):
            # Only an explicit start lets the first row tie with the last of a state's rows.
            gaps = np.take_along_axis(self.timeline.gaps, np.minimum(first, len(self) - 1)[None], 0)
            stamps = series.timeline.stamps
            start = np.where(first > 0, stamps[0], self.timeline.first)
            is_needed = np.any((stop > first) & ((gaps == 0) == (first > 0)))
            series.timeline = replace(series.timeline, start=start if is_needed else None)
        return series

    def _gather(self, first: np.ndarray, lengths: np.ndarray) -> None:
        """Keep `lengths` rows of each unit from its row `first`, and pad them to one length."""
        line, steps = self.timeline, np.arange(lengths.max())
        if line.lengths is None:
            window = slice(int(first), int(first + lengths))
            self.y, self.inputs = (tree_map(lambda x: x[window], x) for x in (self.y, self.inputs))
            self.timeline = replace(line, stamps=line.stamps[window])
            return
        rows = np.maximum(first + np.minimum(steps[:, None], lengths - 1), 0)
        units = np.arange(len(lengths))
        self.timeline = replace(line, stamps=line.stamps[rows, units], lengths=lengths)
        if line.start is not None:  # A unit with no rows stays at its start.
            stamps = np.where(first + lengths > 0, self.timeline.stamps, line.start)
            self.timeline = replace(self.timeline, stamps=stamps)
        index = torch.from_numpy(rows), torch.from_numpy(units)
        is_past_end = torch.from_numpy(~self.timeline.is_present)

        def take_inputs(x: Tensor) -> Tensor:
            if is_by_unit(x, len(units)):
                return x[index]
            is_aligned = len(set(first[lengths > 0])) == 1
            return x[index[0][:, lengths.argmax()] if is_aligned else index[0]]

        def take_readings(x: Tensor) -> Tensor:
            x = x[index]
            if not is_past_end.any():
                return x
            x = x if x.is_floating_point() else x.to(natural_dtype(x, None))
            mask = is_past_end.reshape(*is_past_end.shape, *[1] * (x.dim() - 2))
            return x.masked_fill(mask.to(x.device), torch.nan)

        self.y, self.inputs = tree_map(take_readings, self.y), tree_map(take_inputs, self.inputs)

    def __repr__(self) -> str:
        line = self.timeline
        head, lines = f"{len(self)} rows", {}
        if line.units and line.lengths is not None:
            span = sorted({line.lengths.min(), line.lengths.max()})
            head = f"{len(line.units)} units of {' to '.join(map(str, span))} rows"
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


def _describe(arrays: State) -> str:
    if isinstance(arrays, Tensor):
        return str(tuple(arrays.shape))
    return ", ".join(f"{name} {_describe(array)}" for name, array in arrays.items())


def _time_of_each_unit(time: Any, timeline: Timeline, name: str) -> np.ndarray:
    """Read one time, one for each unit, or a dict or pandas series by unit, as a row of stamps."""
    if timeline.units and hasattr(time, "items") and (isinstance(time, Mapping) or time.ndim):
        by_unit = {as_label(unit): value for unit, value in time.items()}
        if absent := [unit for unit in timeline.units if unit not in by_unit]:
            raise ValueError(f"{name} has no entry for {timeline.unit_name} {absent[0]!r}")
        time = [by_unit[unit] for unit in timeline.units]
    stamps = time if isinstance(time, Stamps) else read_stamps(time, name)
    shape = timeline.stamps.shape[1:]
    if stamps.values.shape not in ((), shape):
        raise ValueError(
            f"{name} must be one time, or one for each unit of a panel, "
            f"but its shape is {stamps.values.shape}"
        )
    return np.broadcast_to(timeline.clock.adopt(stamps, name), shape).copy()
