"""Taking some rows or some units of a series, with its inputs and labels."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import natural_dtype
from ..tensors.pytree import KeyPath, UserState, flatten_with_paths, tree_map, unflatten_paths
from .timeline import Label, Timeline


class Rows:
    """Observations and inputs with their timeline. In a panel, dimension 1 is the units."""

    y: UserState
    inputs: UserState
    timeline: Timeline
    # The inputs that are known to be shared. Once some units are taken, shapes no longer tell.
    _shared: frozenset[KeyPath] = frozenset()


RowsT = TypeVar("RowsT", bound=Rows)


def is_by_unit(array: Tensor | np.ndarray, num_units: int) -> bool:
    """Return whether an array is `(T, units, ...)`, and not shared by the units."""
    return tuple(array.shape[1:2]) == (num_units,)


def take_units(panel: RowsT, positions: list[int], names: tuple[Label, ...]) -> RowsT:
    """Return a copy that has the units at these positions, under these names."""
    taken = copy.copy(panel)
    taken._shared = _shared_inputs(panel)
    taken.y = tree_map(lambda x: x[:, positions], panel.y)
    taken.inputs = _index_inputs(panel, own=(slice(None), positions), shared=slice(None))
    taken.timeline = panel.timeline.take_units(positions, names)
    return taken


def take_rows(series: RowsT, first: np.ndarray, stop: np.ndarray) -> RowsT:
    """Return a copy with each unit's rows from `first` up to `stop`, padded to one length."""
    line, lengths = series.timeline, np.maximum(stop - first, 0)
    if not lengths.any():
        raise ValueError(f"that leaves no rows, of a series that has {len(line)}")
    rows = np.maximum(np.minimum.outer(np.arange(lengths.max()), lengths - 1) + first, 0)
    stamps = np.take_along_axis(line.stamps, rows, 0)
    # A unit with no rows stays at the time of its last earlier row, or else at its start.
    stamps = np.where(first + lengths > 0, stamps, line.first)
    taken = copy.copy(series)
    taken.timeline = replace(
        line,
        stamps=stamps,
        start=_start_of_rows(line, stamps[0], first, lengths),
        lengths=None if line.units is None else lengths,
    )
    if line.units is None:
        window = slice(int(first), int(stop))
        taken.y, taken.inputs = (tree_map(lambda x: x[window], x) for x in (taken.y, taken.inputs))
        return taken
    index = torch.from_numpy(rows), torch.arange(len(lengths), device="cpu")
    are_aligned = len(set(first[lengths > 0])) == 1
    shared = index[0][:, lengths.argmax()] if are_aligned else index[0]
    taken.inputs = _index_inputs(series, own=index, shared=shared)
    taken._shared = series._shared if are_aligned else frozenset()
    is_past_end = torch.from_numpy(~taken.timeline.is_present)
    taken.y = tree_map(lambda x: _with_nans(x[index], is_past_end), series.y)
    return taken


def _shared_inputs(panel: Rows) -> frozenset[KeyPath]:
    """Return the paths of the inputs that have no dimension of units."""
    inputs, count = flatten_with_paths(panel.inputs), len(panel.timeline.units or ())
    return panel._shared | {path for path, x in inputs.items() if not is_by_unit(x, count)}


def _index_inputs(panel: Rows, own: Any, shared: Any) -> UserState:
    """Index the inputs that are by unit with `own`, and the others with `shared`."""
    inputs, paths = flatten_with_paths(panel.inputs), _shared_inputs(panel)
    taken = {path: x[shared if path in paths else own] for path, x in inputs.items()}
    return unflatten_paths(taken) if taken else panel.inputs


def _start_of_rows(
    line: Timeline, first_stamps: np.ndarray, first: np.ndarray, lengths: np.ndarray
) -> np.ndarray | None:
    """Return the `start` of the rows from `first`. Rows after row 0 start at their first time.

    That is the default, but it is spelled out if they tie with the row before. Only then may they
    continue from a state that ends with that row.
    """
    is_later = (first > 0) & (lengths > 0)
    if not is_later.any():
        return line.start
    gaps = np.take_along_axis(line.gaps, np.minimum(first, len(line) - 1)[None], 0)[0]
    is_needed = np.where(is_later, gaps == 0, (lengths > 0) & (gaps > 0))
    return np.where(first > 0, first_stamps, line.first) if is_needed.any() else None


def _with_nans(y: Tensor, is_past_end: Tensor) -> Tensor:
    if not is_past_end.any():
        return y
    y = y if y.is_floating_point() else y.to(natural_dtype(y, None))
    mask = is_past_end.reshape(*is_past_end.shape, *[1] * (y.dim() - 2))
    return y.masked_fill(mask.to(y.device), torch.nan)
