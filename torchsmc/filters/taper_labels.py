"""Matching the labels of a taper, given as a frame, to the state and the observation."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Size, Tensor

from ..data.labels import labels_of
from ..tensors.warn import warn

Labels = tuple[str, ...]


class TaperLabels(NamedTuple):
    """The labels of a taper's rows and columns. An axis with no labels has none."""

    rows: Labels = ()
    columns: Labels = ()

    @classmethod
    def of(cls, taper: object) -> "TaperLabels":
        """Return the labels of a frame or an xarray array. A frame's 0, 1, ... are no labels."""
        axes = [() if axis is None else tuple(map(str, axis)) for axis in labels_of(taper)]
        return cls(*(() if x == tuple(map(str, range(len(x)))) else x for x in axes))

    def align(self, taper: Tensor, state: Labels, observation: Labels) -> Tensor:
        """Return the taper in the order of these names of the state and of the observation.

        Rows that have the labels of the columns are units, and follow the columns.
        """
        columns = _order(self.columns, observation, "columns")
        are_units = self.rows == self.columns and sorted(self.rows) != sorted(state)
        rows = columns if are_units else _order(self.rows, state, "rows")
        taper = taper if rows is None else taper[rows]
        return taper if columns is None else taper[:, columns]


def value_names(parts: Iterable[tuple[str, Size]]) -> Labels:
    """Return a name for each value of some named parts: `a`, or else `a[0]`, `a[1]`, ..."""
    return tuple(
        name if shape.numel() == 1 else f"{name}[{','.join(map(str, index))}]"
        for name, shape in parts
        for index in np.ndindex(*shape)
    )


def _order(labels: Labels, names: Sequence[str], axis: str) -> list[int] | None:
    """Return the position of each name among the labels, or None if they do not correspond."""
    positions = {label: at for at, label in enumerate(labels)}
    if labels and len(labels) == len(positions) == len(names) and positions.keys() == set(names):
        return [positions[name] for name in names]
    if not positions.keys().isdisjoint(names):
        warn(
            f"the {axis} of localization have only some of the labels {list(names[:8])}, so they "
            "are matched by position. Rename them, or pass .to_numpy() if that is meant."
        )
    return None
