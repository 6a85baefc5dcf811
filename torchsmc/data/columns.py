"""Remembering the column labels of the data, so that later data can be reordered to match."""

import json
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, overload

from ..moved import old_names
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.warn import warn
from .dates import LastDate
from .labels import dimension_names, holds_dates, labels_of, order_of, reorder
from .rounding import PreviousRow
from .timeline import Label, Timeline, format_labels


class Axis(NamedTuple):
    """One dimension of a row of data, with its name and its labels if it has them."""

    name: str | None = None
    labels: tuple[Label, ...] | None = None


Axes = tuple[Axis, ...]


@dataclass(frozen=True)
class ColumnLabels:
    """What a filter remembers about the data that it has read so far.

    Attributes:
        axes: The axes of each labelled array, by name: `y`, `inputs` or `inputs['price']`.
        trail: The last row, for checking that float32 can resolve the change to the next row.
        end: The last times and the units, if the data were a `TimeSeries`.
        last_date: The last date, if the data were a plain `y` with an index of dates.
    """

    axes: tuple[tuple[str, Axes], ...] = ()
    trail: PreviousRow = field(default=PreviousRow(), compare=False, repr=False)
    end: Timeline | None = field(default=None, compare=False)
    last_date: LastDate | None = field(default=None, compare=False)

    @property
    def units(self) -> Axis | None:
        """The units of a panel, or else the column names of a plain `y`, which may be units."""
        if self.end is not None and self.end.units is not None:
            return Axis(self.end.unit_name, self.end.units)
        axes = dict(self.axes).get("y")
        labels = axes[0].labels if axes else self.end and self.end.observed_names
        return Axis(None, labels) if labels and isinstance(labels[0], str) else None

    @classmethod
    def of_indexes(cls, y: Iterable[object], inputs: Iterable[object]) -> "ColumnLabels":
        """Build from the pandas index (or None) of each dimension of a row of `y` and `inputs`."""
        named = {"y": y, "inputs": inputs}
        axes = {
            name: tuple(Axis(None, _serialisable_labels(x)) for x in given)
            for name, given in named.items()
        }
        return cls(tuple(axes.items()))

    def to_text(self) -> str:
        """Serialise to JSON, for a checkpoint."""
        end = self.end and self.end.to_json()
        return json.dumps(
            {"axes": self.axes, "trail": self.trail, "end": end, "last_date": self.last_date}
        )

    @classmethod
    def from_text(cls, text: str) -> "ColumnLabels":
        """Parse the JSON that `to_text` wrote."""
        saved = json.loads(text)
        axes = {
            name: tuple(Axis(dim, labels and tuple(labels)) for dim, labels in given)
            for name, given in saved["axes"]
        }
        y, inputs, has_warned = saved["trail"]
        return cls(
            tuple(axes.items()),
            PreviousRow(tuple(y), tuple(inputs), has_warned),
            saved["end"] and Timeline.from_json(saved["end"]),
            saved["last_date"] and LastDate(*saved["last_date"]),
        )


class ColumnAligner:
    """Reorders the arrays of one call to match the columns seen before, and records new labels.

    Each array is returned in the type that it was given in.

    Args:
        columns: The labels of the earlier data, if any.
        one_row: Whether the arrays are single rows, with no time dimension.
    """

    def __init__(self, columns: ColumnLabels | None, one_row: bool = False) -> None:
        self.axes = dict(columns.axes) if columns else {}
        self._time_dims = 0 if one_row else 1

    @overload
    def y(self, y: Array) -> Array: ...
    @overload
    def y(self, y: Mapping[str, Array]) -> Mapping[str, Array]: ...
    def y(self, y: Observations) -> Observations:
        """Return the observations with their columns reordered."""
        if isinstance(y, Mapping):
            return {key: self._align(part, f"y[{key!r}]") for key, part in y.items()}
        return self._align(y, "y")

    def inputs(self, inputs: Inputs, name: str = "inputs") -> Inputs:
        """Return the inputs with their columns reordered.

        An array that is seen for the first time, and has the labels of `y`, takes the order of `y`.
        """
        if inputs is None:
            return None
        if isinstance(inputs, Mapping):
            return {key: self.inputs(part, f"{name}[{key!r}]") for key, part in inputs.items()}
        if name not in self.axes:
            inputs = self._reordered(inputs, self.axes.get("y", ()))
        return self._align(inputs, name)

    def _align(self, data: Array, name: str) -> Array:
        """Reorder one array to match the axes recorded under `name`, and update that record."""
        if not any(axis != Axis() for axis in self._axes_of(data)):
            return data
        expected = self.axes.get(name, ())
        data = self._reordered(data, expected)
        current = self._axes_of(data)
        pairs = zip(current, _align_right(expected, len(current)), strict=True)
        self.axes[name] = tuple(self._match_by_position(name, *pair) for pair in pairs)
        return data

    def _reordered(self, data: Array, expected: Axes) -> Array:
        """Reorder the dimensions and labels that `data` shares with `expected` to match it."""
        if not expected:
            return data
        names = [axis.name for axis in self._axes_of(data)]
        if order := _permutation(names, [axis.name for axis in expected]):
            data = data.transpose(..., *(names[dim] for dim in order))  # type: ignore
        current = self._axes_of(data)
        pairs = zip(current, _align_right(expected, len(current)), strict=True)
        for dim, (axis, other) in enumerate(pairs):
            if order := _permutation(axis.labels or (), other.labels or ()):
                data = reorder(data, self._time_dims + dim, order)
        return data

    def _match_by_position(self, name: str, current: Axis, expected: Axis) -> Axis:
        """Return the axis to remember, given the current axis and the one seen before.

        If their labels differ, warn that the columns are matched by position. Raise instead if a
        label seen before has changed its position.
        """
        new, old = current.labels, expected.labels
        if new is None or self._are_default_labels(new):
            return current if old is None else expected
        if old is None or new == old or self._are_default_labels(old):
            return current
        found = f"{name} has the columns {format_labels(new)}, but had {format_labels(old)} before"
        positions = {label: at for at, label in enumerate(old) if isinstance(label, str)}
        displaced = any(old[at : at + 1] != (x,) for at, x in enumerate(new) if x in positions)
        if displaced and min(len(new), len(old)) > 1:
            raise ValueError(
                f"{found}, so they can be matched neither by label nor by position. Select or "
                "rename the columns, or pass .to_numpy() to match them by position."
            )
        warn(
            f"{found}, so they are matched by position. Rename the columns, or pass .to_numpy() "
            "if that is meant."
        )
        return current

    def _are_default_labels(self, labels: tuple[Label, ...]) -> bool:
        """Return whether the labels are a frame's default 0, 1, ..., or a slice of row numbers."""
        first = 0 if self._time_dims or not labels else labels[0]
        return isinstance(first, int) and labels == tuple(range(first, first + len(labels)))

    def _axes_of(self, data: Array) -> Axes:
        """Return the axes of one row of `data`."""
        indexes = labels_of(data)[self._time_dims :]
        if not self._time_dims:
            # Dates within one row label a moving window of the past, so they change at every step.
            indexes = [None if holds_dates(index) else index for index in indexes]
            if len(indexes) == 2 and indexes[0] is not None and len(indexes[0]) == 1:
                indexes[0] = None  # In a frame of one row, the row label names the step.
        names = dimension_names(data)[self._time_dims :] or [None] * len(indexes)
        return tuple(
            Axis(name, _serialisable_labels(x)) for name, x in zip(names, indexes, strict=True)
        )


def _serialisable_labels(index: object) -> tuple[Label, ...] | None:
    """Return the labels as strings and integers, which a checkpoint can hold."""
    if not isinstance(index, Iterable):
        return None
    labels = list(index)
    if len(labels) > 1 and all(isinstance(label, tuple) for label in labels):
        # Drop any level that is the same in all labels, such as the time in a row of a long table.
        levels = [level for level in zip(*labels, strict=False) if len(set(level)) > 1]
        labels = list(levels[0] if len(levels) == 1 else zip(*levels, strict=True)) or labels
    return tuple(label if type(label) is int else str(label) for label in labels)


def _align_right(axes: Axes, count: int) -> Axes:
    """Return the last `count` axes, padded on the left with empty axes, as in broadcasting."""
    return ((Axis(),) * count + axes)[len(axes) :]


def _permutation(current: Sequence[Hashable], expected: Sequence[Hashable]) -> list[int] | None:
    """Return `order_of(current, expected)` if they differ only in order, and otherwise None."""
    is_candidate = len(current) == len(expected) and current != expected
    return order_of(current, expected) if is_candidate else None


__getattr__ = old_names(__name__)
