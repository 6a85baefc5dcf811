"""The labels of a series: when each row was observed, and in which unit."""

from dataclasses import dataclass, field, replace

import numpy as np

from .stamps import Clock

Label = str | int

MAX_SUBSTEPS = 10**7
"""The most sub-steps that `max_dt` may make. More than this is a mistake about the unit of time."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times and units of a series, without its readings. Results, states and fits carry one.

    Attributes:
        stamps: The times as given, `(T,)`, or `(T, units)` in a panel. Past a unit's end, its last
            time is held.
        start: The stamp of the initial state, shaped as a row of `stamps`. None is the first row's.
        units: The names of a panel's units.
        lengths: The number of rows of each unit of a panel. It may be 0.
        max_dt: The longest sub-step, as given: in the model's unit of time, or as a timedelta.
        has_times: False if no times were given, and `stamps` counts the rows.
        observed: The names along the last dimension of `y`, if it was given as columns.
    """

    stamps: np.ndarray
    clock: Clock = field(default_factory=Clock)
    start: np.ndarray | None = None
    units: tuple[Label, ...] | None = None
    lengths: np.ndarray | None = None
    max_dt: float | np.timedelta64 | None = None
    has_times: bool = True
    observed: tuple[str, ...] | None = None
    time_name: str = "time"
    unit_name: str = "unit"

    def __len__(self) -> int:
        return len(self.stamps)

    @property
    def first(self) -> np.ndarray:
        """The stamp of the initial state, shaped as a row of `stamps`."""
        return np.asarray(self.stamps[0]) if self.start is None else self.start

    @property
    def gaps(self) -> np.ndarray:
        """The length of the interval that ends at each row, in the model's unit of time."""
        return np.diff(self.stamps, axis=0, prepend=self.first[None]) / self.clock.tick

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
        return replace(self, stamps=self.stamps[-1:].copy(), start=None, lengths=lengths)

    def positions_of(self, units: list[Label]) -> list[int]:
        """Return the position of each of the named units."""
        if self.units is None:
            raise ValueError("the series is not a panel, so it has no units to choose from")
        positions = {unit: at for at, unit in enumerate(self.units)}
        for unit in units:
            if unit not in positions:
                known = format_labels(self.units)
                raise ValueError(f"there is no {self.unit_name} {unit!r} among {known}")
        return [positions[unit] for unit in units]

    def locate(self, row: int, unit: int | None = None) -> str:
        """Describe a row of a unit for a message: `row 3 of subject 'b'`."""
        if self.units is None or unit is None:
            return f"row {row}"
        return f"row {row} of {self.unit_name} {self.units[unit]!r}"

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
        if isinstance(self.max_dt, np.timedelta64) and self.clock == Clock():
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


def first_flagged(flags: np.ndarray) -> tuple[int, ...]:
    """Return the index of the first true entry, or an empty tuple if there is none."""
    return tuple(map(int, np.unravel_index(flags.argmax(), flags.shape))) if flags.any() else ()


def format_labels(labels: tuple[Label, ...]) -> str:
    """Return the first few labels as text, for a message."""
    return f"[{', '.join(map(repr, labels[:8]))}{', ...' if len(labels) > 8 else ''}]"
