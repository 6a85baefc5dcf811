"""The labels of a series: when each row was observed, and in which unit."""

import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from ..tensors.checks import import_optional
from .spacing import Spacing, find_spacing, following, to_pandas
from .stamps import Clock, Stamps, kind_of

if TYPE_CHECKING:
    from pandas import Index

Label = str | int

MAX_SUBSTEPS = 10**7
"""The most sub-steps that `max_dt` may make. More than this is a mistake about the unit of time."""

_PLAIN_FIELDS = (
    "units",
    "has_times",
    "observed",
    "input_columns",
    "covariates",
    "spacing",
    "time_name",
    "unit_name",
)


@dataclass(frozen=True, eq=False)
class Timeline(Sequence[Any]):
    """The times and units of a series, without its readings. Results, states and fits carry one.

    It is the `index` of a result, and so a sequence of row labels: the times of a single series,
    or the row numbers of a panel.

    Attributes:
        stamps: The times as given, `(T,)`, or `(T, units)` in a panel. Past a unit's end, its last
            time is held.
        start: The stamp of the initial state, shaped as a row of `stamps`. None is the first row's.
        units: The names of a panel's units.
        lengths: The number of rows of each unit of a panel. It may be 0.
        max_dt: The longest sub-step, as given: in the model's unit of time, or as a timedelta.
        has_times: False if no times were given, and `stamps` counts the rows.
        observed: The labels along the last dimension of `y`, if it was given as columns.
        input_columns: The column labels of each frame of inputs, by its key. A lone frame's is "".
        covariates: The names of the covariates.
        spacing: The spacing of the earlier rows that these follow, if it was regular.
    """

    stamps: np.ndarray
    clock: Clock = field(default_factory=Clock)
    start: np.ndarray | None = None
    units: tuple[Label, ...] | None = None
    lengths: np.ndarray | None = None
    max_dt: float | np.timedelta64 | None = None
    has_times: bool = True
    observed: tuple[Label, ...] | None = None
    input_columns: dict[str, list[Label]] = field(default_factory=dict)
    covariates: tuple[str, ...] = ()
    spacing: Spacing | None = None
    time_name: str = "time"
    unit_name: str = "unit"

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, row: Any) -> Any:
        return np.asarray(self)[row]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        labels = self.stamps if self.units is None else np.arange(len(self))
        return np.array(labels, dtype, copy=copy)

    def __repr__(self) -> str:
        units = "" if self.units is None else f", {self.unit_name} {format_labels(self.units)}"
        return f"Timeline({len(self)} rows, {self.describe_times()}{units})"

    def to_pandas(self, unit: Label | None = None) -> "Index":
        """Return the times of a series, or of one unit, as a pandas index.

        For a whole panel it is a (unit, time) index, with each unit's rows together.
        """
        if unit is not None:
            (at,) = positions_of([unit], self.units)
            return to_pandas(self.stamps[self.is_present[:, at], at], self.clock, self.time_name)
        times = to_pandas(self.stamps.T[self.is_present.T], self.clock, self.time_name)
        if self.units is None:
            return times
        pandas = import_optional("pandas", "pandas")
        units = pandas.Index(self.units, name=self.unit_name).repeat(self.lengths)
        return pandas.MultiIndex.from_arrays([units, times])

    @property
    def observed_names(self) -> tuple[str, ...] | None:
        """The labels of the columns of `y`, if they are text."""
        return tuple(label for label in self.observed or () if isinstance(label, str)) or None

    @property
    def first(self) -> np.ndarray:
        """The stamp of the initial state, shaped as a row of `stamps`."""
        return np.asarray(self.stamps[0]) if self.start is None else self.start

    @property
    def gaps(self) -> np.ndarray:
        """The length of the interval that ends at each row, in the model's unit of time."""
        # A float `start` must not make floats of integer times, which may be too large for them.
        differences = self.stamps[:1] - self.first, np.diff(self.stamps, axis=0)
        return np.concatenate(differences) / self.clock.tick

    @property
    def longest_substep(self) -> float | None:
        """`max_dt` in the model's unit of time."""
        if isinstance(self.max_dt, np.timedelta64):
            return float(self.max_dt / self.clock.tick)
        return self.max_dt

    @property
    def is_present(self) -> np.ndarray:
        """The mask of the rows that come before their unit's end, shaped as `stamps`."""
        if self.lengths is None:
            return np.ones(len(self), bool)
        return np.arange(len(self))[:, None] < self.lengths

    def end(self) -> "Timeline":
        """Return the timeline of each unit's last row, which is what a state remembers."""
        lengths = None if self.lengths is None else np.ones_like(self.lengths)
        last = self.stamps[-1:].copy()
        return replace(self, stamps=last, start=None, lengths=lengths, spacing=self._own_spacing)

    @cached_property
    def _own_spacing(self) -> Spacing | None:
        """The spacing that all the units share, or None if there is none."""
        if len(self) == 1:
            return self.spacing
        stamps, is_present = (x.reshape(len(self), -1).T for x in (self.stamps, self.is_present))
        by_unit = {x[rows].tobytes(): x[rows] for x, rows in zip(stamps, is_present, strict=True)}
        spacing = self.spacing
        for order, times in enumerate(sorted(by_unit.values(), key=len, reverse=True)):
            found = find_spacing(times, self.clock, spacing) if len(times) else spacing
            if found is None or (order and found != spacing):
                return None
            spacing = found
        return spacing

    def next_times(self, count: int) -> Stamps:
        """Return the `count` times that follow each unit's last, at the series' regular spacing."""
        if (spacing := self._own_spacing if self.has_times else 1.0) is None:
            raise ValueError(
                "the times of the series are not regular, so a number of steps does not say when "
                "to forecast. Give times= instead."
            )
        lasts, columns = np.unique(self.stamps[-1], return_inverse=True)
        times = [following(np.asarray(last), spacing, count, self.clock) for last in lasts]
        return Stamps(np.stack(times, 1)[:, columns], self.clock.zone)

    def take_units(self, positions: list[int], names: tuple[Label, ...]) -> "Timeline":
        """Return the timeline of the units at these positions, under these names."""
        assert self.lengths is not None
        start = None if self.start is None else self.start[positions]
        stamps, lengths = self.stamps[:, positions], self.lengths[positions]
        return replace(self, stamps=stamps, start=start, units=names, lengths=lengths)

    def to_json(self) -> dict[str, Any]:
        """Return the fields of an `end` as lists, numbers and text, for a checkpoint."""
        arrays = {"stamps": self.stamps, "origin": self.clock.origin, "tick": self.clock.tick}
        saved = {name: getattr(self, name) for name in _PLAIN_FIELDS}
        saved |= {name: _array_to_json(np.asarray(array)) for name, array in arrays.items()}
        return saved | {"zone": self.clock.zone, "max_dt": self.longest_substep}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Timeline":
        """Invert `to_json`."""
        stamps, origin, tick = (np.array(*saved[name]) for name in ("stamps", "origin", "tick"))
        plain = {name: saved[name] for name in _PLAIN_FIELDS}
        plain |= {name: tuple(x) for name, x in plain.items() if isinstance(x, list)}
        lengths = plain["units"] and np.ones(len(plain["units"]), int)
        clock = Clock(origin[()], tick[()], saved["zone"])
        return cls(stamps, clock, lengths=lengths, max_dt=saved["max_dt"], **plain)

    def locate(self, row: int, unit: int | None = None) -> str:
        """Describe a row of a unit for a message: `row 3 of subject 'b'`."""
        if self.units is None or unit is None:
            return f"row {row}"
        return f"row {row} of {self.unit_name} {self.units[unit]!r}"

    def describe(self, row: int, unit: int = 0) -> str:
        """Return the time of a row as text, and in a panel its unit."""
        if self.units is None:
            return self.clock.format(self.stamps[row])
        return (
            f"{self.clock.format(self.stamps[row, unit])} in {self.unit_name} {self.units[unit]!r}"
        )

    def describe_times(self) -> str:
        """Return the span of the times, their gaps and `max_dt`, in a line."""
        show = self.clock.format
        text = f"{show(self.first.min())} to {show(self.stamps.max())}"
        if len(gaps := self.gaps[1:][self.is_present[1:]]):
            span = dict.fromkeys(f"{gap:.3g}" for gap in (gaps.min(), gaps.max()))
            text += f", gaps of {' to '.join(span)}{self.clock.unit_name}"
        return text + ("" if self.max_dt is None else f", max_dt {self.longest_substep:.3g}")

    def check(self) -> None:
        """Raise if a time is missing or runs backwards, or if `max_dt` is far too small."""
        show = self.clock.format
        if at := first_flagged(~np.isfinite(self.stamps)):
            raise ValueError(
                f"the time is missing at {self.locate(*at)}. Every row needs one. If a unit's "
                "series ends early, give lengths=."
            )
        if at := first_flagged(np.atleast_1d(~np.isfinite(self.first))):
            raise ValueError(f"start is missing, before {self.locate(0, *at)}")
        if at := first_flagged(self.gaps < 0):
            row, *unit = at
            found = f"{self.locate(*at)}, which is at {show(self.stamps[at])}"
            if row == 0:
                raise ValueError(
                    f"start is {show(self.first[*unit])}, which is after {found}. It is the time "
                    "of the initial state, so no reading can come before it."
                )
            raise ValueError(
                f"the times run backwards at {found}, after {show(self.stamps[row - 1, *unit])}. "
                "Sort the rows by time, or use TimeSeries.from_frame, which does."
            )
        self._check_number_of_substeps()

    def _check_number_of_substeps(self) -> None:
        if isinstance(self.max_dt, np.timedelta64) and kind_of(self.stamps) == "numbers":
            raise ValueError("max_dt must be a number, as the times of the series are")
        if (max_dt := self.longest_substep) is None:
            return
        gaps = self.gaps
        total = np.ceil(gaps / max_dt).reshape(len(self), -1).max(1).sum()
        if total > MAX_SUBSTEPS:
            at = first_flagged(gaps == gaps.max())
            raise ValueError(
                f"max_dt={max_dt:g} would make {total:.3g} sub-steps, and the limit is "
                f"{MAX_SUBSTEPS:.0e}. The longest gap is {gaps[at]:g}, before {self.locate(*at)}. "
                "Check that time, and that max_dt is in the unit of the times (days for dates, "
                "unless time_unit= says otherwise)."
            )


def as_label(value: Any) -> Label:
    """Return a unit's name as an integer or as text, which a checkpoint can hold.

    A column of integers becomes float if it has an empty row, so a whole float is an integer.
    """
    value = value.item() if isinstance(value, np.generic | Tensor) else value
    if isinstance(value, int) or (isinstance(value, float) and value.is_integer()):
        return int(value)
    return unicodedata.normalize("NFC", str(value).strip())


def as_labels(units: Iterable[Label] | Label) -> tuple[Label, ...]:
    """Return the names of some units, or of one."""
    given: Any = [units] if isinstance(units, str | Integral) else units
    given = given.tolist() if hasattr(given, "tolist") else list(given)
    if any(isinstance(name, bool | np.bool_) for name in given):
        raise TypeError("units are chosen by their names, not by a mask of True and False")
    return tuple(map(as_label, given))


def positions_of(names: Sequence[Label], units: tuple[Label, ...] | None) -> list[int]:
    """Return the position of each name among a panel's `units`."""
    if units is None:
        raise ValueError("this is not a panel with named units, so there are none to choose from")
    positions = {unit: at for at, unit in enumerate(units)}
    for name in names:
        if name not in positions:
            raise ValueError(f"there is no unit {name!r} among {format_labels(units)}")
    return [positions[name] for name in names]


def _array_to_json(array: np.ndarray) -> tuple[Any, str]:
    """Return the arguments from which `np.array` makes the array again, exactly."""
    numbers = array.astype(np.int64) if array.dtype.kind in "mM" else array
    return numbers.tolist(), array.dtype.name


def first_flagged(flags: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first true entry, or an empty tuple if there is none."""
    return tuple(map(int, np.unravel_index(flags.argmax(), flags.shape))) if flags.any() else ()


def format_labels(labels: tuple[Label, ...]) -> str:
    """Return the first few labels as text, for a message."""
    return f"[{', '.join(map(repr, labels[:8]))}{', ...' if len(labels) > 8 else ''}]"
