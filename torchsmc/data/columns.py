"""The labels of the columns that a filter has seen, by which later data are put in order."""

import json
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, overload

from ..moved import old_names
from ..tensors.arrays import Array, Inputs, Observations
from ..tensors.checks import warn
from .labels import dimension_names, holds_dates, labels_of, picked, transposed
from .rounding import PreviousRow

Label = str | int


class Axis(NamedTuple):
    """A dimension of one row of data, with the name and the labels that it has, if any."""

    name: str | None = None
    labels: tuple[Label, ...] | None = None


Axes = tuple[Axis, ...]


@dataclass(frozen=True)
class ColumnLabels:
    """What the reader remembers of the data so far.

    Attributes:
        axes: Those of each labelled array, under its name: `y`, `inputs` or `inputs['price']`.
        trail: What it takes to tell whether float32 can resolve the next row from the last.
    """

    axes: tuple[tuple[str, Axes], ...] = ()
    trail: PreviousRow = field(default=PreviousRow(), compare=False, repr=False)

    @classmethod
    def of_indexes(cls, y: Iterable[object], inputs: Iterable[object]) -> "ColumnLabels":
        """From the pandas index, or None, of each dimension of a row of `y` and of `inputs`."""
        named = {"y": y, "inputs": inputs}
        axes = {name: tuple(Axis(None, _plain(x)) for x in given) for name, given in named.items()}
        return cls(tuple(axes.items()))

    def to_text(self) -> str:
        """As JSON, for a checkpoint."""
        return json.dumps({"axes": self.axes, "trail": self.trail})

    @classmethod
    def from_text(cls, text: str) -> "ColumnLabels":
        """The inverse of `to_text`."""
        saved = json.loads(text)
        axes = {
            name: tuple(Axis(dim, labels and tuple(labels)) for dim, labels in given)
            for name, given in saved["axes"]
        }
        y, inputs, told = saved["trail"]
        return cls(tuple(axes.items()), PreviousRow(tuple(y), tuple(inputs), told))


class ColumnAligner:
    """Puts the arrays of one call into the order of the columns seen before, and notes new ones.

    What it returns is of the type that it was given.

    Args:
        columns: What is remembered, if anything.
        one_row: Whether the arrays are single rows, with no dimension for time.
    """

    def __init__(self, columns: ColumnLabels | None, one_row: bool = False) -> None:
        self.axes = dict(columns.axes) if columns else {}
        self._lead = 0 if one_row else 1

    @overload
    def y(self, y: Array) -> Array: ...
    @overload
    def y(self, y: Mapping[str, Array]) -> Mapping[str, Array]: ...
    def y(self, y: Observations) -> Observations:
        """The observations, in order."""
        if isinstance(y, Mapping):
            return {key: self._arranged(part, f"y[{key!r}]") for key, part in y.items()}
        return self._arranged(y, "y")

    def inputs(self, inputs: Inputs, name: str = "inputs") -> Inputs:
        """The inputs, in order. Columns that are new, and are those of `y`, take its order."""
        if inputs is None:
            return None
        if isinstance(inputs, Mapping):
            return {key: self.inputs(part, f"{name}[{key!r}]") for key, part in inputs.items()}
        if name not in self.axes:
            inputs = self._ordered(inputs, self.axes.get("y", ()))
        return self._arranged(inputs, name)

    def _arranged(self, data: Array, name: str) -> Array:
        if not any(axis != Axis() for axis in self._axes_of(data)):
            return data
        wanted = self.axes.get(name, ())
        data = self._ordered(data, wanted)
        own = self._axes_of(data)
        pairs = zip(own, _last(wanted, len(own)), strict=True)
        self.axes[name] = tuple(self._by_position(name, *pair) for pair in pairs)
        return data

    def _ordered(self, data: Array, wanted: Axes) -> Array:
        """`data` with whichever dimensions and labels it shares with `wanted` in their order."""
        if not wanted:
            return data
        names = [axis.name for axis in self._axes_of(data)]
        if order := _order(names, [axis.name for axis in wanted]):
            data = transposed(data, [*range(self._lead), *(self._lead + at for at in order)])
        own = self._axes_of(data)
        for dim, (axis, other) in enumerate(zip(own, _last(wanted, len(own)), strict=True)):
            if order := _order(axis.labels or (), other.labels or ()):
                data = picked(data, self._lead + dim, order)
        return data

    def _by_position(self, name: str, own: Axis, wanted: Axis) -> Axis:
        """What to remember of an axis that stays as it is. Other labels than before are told."""
        new, old = own.labels, wanted.labels
        if new is None or self._only_counts(new):
            return own if old is None else wanted
        if old is None or new == old or self._only_counts(old):
            return own
        found = f"{name} has the columns {_brief(new)}, but had {_brief(old)} before"
        places = {label: at for at, label in enumerate(old) if isinstance(label, str)}
        displaced = any(old[at : at + 1] != (x,) for at, x in enumerate(new) if x in places)
        if displaced and min(len(new), len(old)) > 1:
            raise ValueError(
                f"{found}, so they can be matched neither by label nor by position. Select or "
                "rename the columns, or pass .to_numpy() to match them by position."
            )
        warn(
            f"{found}, so they are matched by position. Rename the columns, or pass .to_numpy() "
            "if that is meant."
        )
        return own

    def _only_counts(self, labels: tuple[Label, ...]) -> bool:
        """Whether these are the 0, 1, ... of a frame without names, or row numbers cut from one."""
        first = 0 if self._lead or not labels else labels[0]
        return isinstance(first, int) and labels == tuple(range(first, first + len(labels)))

    def _axes_of(self, data: Array) -> Axes:
        indexes = labels_of(data)[self._lead :]
        if not self._lead:  # Dates within a row are a window of the past, and move on with it.
            indexes = [None if holds_dates(index) else index for index in indexes]
            if len(indexes) == 2 and indexes[0] is not None and len(indexes[0]) == 1:
                indexes[0] = None  # A frame of one row, whose label is that of the step.
        names = dimension_names(data)[self._lead :] or [None] * len(indexes)
        return tuple(Axis(name, _plain(x)) for name, x in zip(names, indexes, strict=True))


def _plain(index: object) -> tuple[Label, ...] | None:
    """Labels as text and whole numbers, which any checkpoint can hold."""
    if not isinstance(index, Iterable):
        return None
    labels = list(index)
    if len(labels) > 1 and all(isinstance(label, tuple) for label in labels):
        # A level that they all share tells none apart. In a row of a long table it is the time.
        levels = [level for level in zip(*labels, strict=False) if len(set(level)) > 1]
        labels = list(levels[0] if len(levels) == 1 else zip(*levels, strict=True)) or labels
    return tuple(label if type(label) is int else str(label) for label in labels)


def _last(axes: Axes, count: int) -> Axes:
    """The axes that line up with `count` dimensions, from the right as in broadcasting."""
    return ((Axis(),) * count + axes)[len(axes) :]


def _order(own: Iterable[Hashable], wanted: Iterable[Hashable]) -> list[int] | None:
    """Where in `own` each of `wanted` is, if they are the same, each once, in another order."""
    own, wanted = list(own), list(wanted)
    if own == wanted or not len(own) == len(wanted) == len(set(own)) or set(own) != set(wanted):
        return None
    places = {label: at for at, label in enumerate(own)}
    return [places[label] for label in wanted]


def _brief(labels: tuple[Label, ...]) -> str:
    return f"[{', '.join(map(repr, labels[:8]))}{', ...' if len(labels) > 8 else ''}]"


__getattr__ = old_names(__name__)
