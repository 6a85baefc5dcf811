"""Inputs that have times of their own, and are held or interpolated between those times."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .long_table import LongTable, columns_of
from .stamps import Stamps
from .timeline import Label, Timeline, first_flagged


@dataclass(frozen=True, eq=False)
class Covariates:
    """Named functions of time, each given by a table.

    Attributes:
        stamps: The K times of the table, `(K,)`, or `(K, units)` if each unit has its own.
        values: Each covariate at those times, on the CPU.
        interpolated: The covariates that are linear between the times. The rest are held.
        units: The names of the units, if each has its own covariates.
    """

    stamps: Stamps
    values: dict[str, Tensor]
    interpolated: frozenset[str]
    units: tuple[Label, ...] | None

    @classmethod
    def read(
        cls, frame: Any, interpolate: bool | Collection[str], time: str, unit: str | None
    ) -> "Covariates":
        """Read a frame that has the column `time`, and may have the column `unit`."""
        if (
            hasattr(frame, "iloc")
            and frame.index.names == [None]
            and frame.index.dtype.kind in "mM"
        ):
            frame = frame.rename_axis(time)
        if unit not in columns_of(frame, "covariates"):
            unit = None
        table = LongTable(frame, time, unit, "covariates")
        names = [name for name in table.columns if name not in (time, unit)]
        values = {name: table.numbers(name).cpu() for name in names}
        if not values:
            raise ValueError(f"covariates has no column of values, only {list(table.columns)}")
        if isinstance(interpolate, bool):
            interpolate = list(values) if interpolate else []
        interpolated = frozenset([interpolate] if isinstance(interpolate, str) else interpolate)
        if unknown := sorted(interpolated - values.keys()):
            raise ValueError(f"interpolate names {unknown}, but the covariates are {list(values)}")
        is_tied = (table.stamps.values[1:] == table.stamps.values[:-1]) & (
            table.rows[1:] != table.rows[:-1]
        )
        if at := first_flagged(is_tied):
            raise ValueError(
                f"{table.locate(table.rows[1:][at])} has the time of row {table.rows[at]}, so the "
                "covariates have two values then. If they differ by unit, give them the column of "
                "units, under the name that it has in the series."
            )
        return cls(table.stamps, values, interpolated, table.units)

    def at(self, times: Tensor, timeline: Timeline) -> dict[str, Tensor]:
        """Return each covariate at the model's `times`, which are `(S,)` or `(S, units)`."""
        knots, columns = self._knots(timeline)
        table = torch.from_numpy(timeline.clock.numbers(knots)).reshape(len(knots), -1)
        wanted, table = times.cpu().double().reshape(len(times), -1), table.T
        width = max(len(table), wanted.shape[1])
        wanted, table = (
            wanted.T.expand(width, -1).contiguous(),
            table.expand(width, -1).contiguous(),
        )
        # A sub-step's time is a sum, which rounding may leave just short of a time in the table.
        slack = 4 * torch.finfo(torch.float64).eps * wanted.abs()
        before = (torch.searchsorted(table, wanted + slack, right=True) - 1).clamp(min=0)
        after = (before + 1).clamp(max=len(knots) - 1)
        left, right = table.gather(1, before), table.gather(1, after)
        fraction = torch.where(right > left, (wanted - left) / (right - left), 0.0).clamp(0, 1)
        found = {}
        for name, values in self.values.items():
            by_unit = values.reshape(len(knots), -1).T[columns].expand(width, -1)
            value = by_unit.gather(1, before)
            if name in self.interpolated:
                value = torch.lerp(value.double(), by_unit.gather(1, after).double(), fraction)
            found[name] = value[0] if times.dim() == 1 and self.units is None else value.T
        return found

    def check_span(self, timeline: Timeline) -> None:
        """Raise unless the covariates are known from each unit's start to its last row.

        A held value lasts as long as the longest gap in its table, so that monthly values cover
        their last month. A table of one row is a constant.
        """
        knots, _ = self._knots(timeline)
        first, last = np.atleast_1d(timeline.first, timeline.stamps[-1])
        begin, end = (np.broadcast_to(knot, first.shape) for knot in (knots[0], knots[-1]))
        ends_early = (last > end) & (end > begin)
        if not self.interpolated and len(knots) > 1:
            ends_early &= last >= end + np.diff(knots, axis=0).max(0)
        lengths = np.array([len(timeline)]) if timeline.lengths is None else timeline.lengths
        if at := first_flagged(((first < begin) | ends_early) & (lengths > 0)):
            show = timeline.clock.format
            row, needed = (lengths[at] - 1, last[at]) if ends_early[at] else (0, first[at])
            raise ValueError(
                f"the covariates run from {show(begin[at])} to {show(end[at])}, but "
                f"{timeline.locate(row, *at)} needs them at {show(needed)}. Add a row at that time."
            )

    def _knots(self, timeline: Timeline) -> tuple[np.ndarray, list[int]]:
        """Return the table's times for the timeline's units, and those units' columns."""
        knots = timeline.clock.adopt(self.stamps, "the times of the covariates")
        if self.units is None:
            return knots, [0]
        assert timeline.units is not None
        columns = {unit: at for at, unit in enumerate(self.units)}
        for unit, length in zip(timeline.units, timeline.is_present.sum(0), strict=True):
            if length and unit not in columns:
                raise ValueError(f"covariates has no row for {timeline.unit_name} {unit!r}")
        order = [columns.get(unit, 0) for unit in timeline.units]
        return knots[:, order], order
