"""Reading the arrays of a `TimeSeries`, which may be padded, or a list of ragged series."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..tensors.arrays import as_tensor, natural_dtype
from ..tensors.pytree import State, UserState, leaves, tree_map
from .columns import ColumnAligner
from .label_warnings import warn_if_dates_unordered
from .labels import align_rows, align_units, first_labelled, holds_dates, index_of, labels_along
from .long_table import padded_rows
from .named_observations import column_names_of
from .rows import is_by_unit
from .stamps import Clock, Duration, Stamps, read_stamps
from .timeline import Label, Timeline, as_label


class Arrays(NamedTuple):
    """A series or a panel as arrays with time first. What lies past a unit's end is arbitrary."""

    y: State | None
    inputs: State | None
    stamps: Stamps | None
    units: tuple[Label, ...] | None
    lengths: np.ndarray | None
    observed: tuple[Label, ...] | None
    dtype: torch.dtype | None = None
    input_columns: dict[str, list[Label]] | None = None
    time_name: str = "time"
    unit_name: str = "unit"

    def timeline(self, time_unit: Duration | None) -> Timeline:
        """Return the labels of the arrays."""
        has_times = self.stamps is not None
        stamps = self.stamps or Stamps(np.arange(len(leaves(self.y)[0])))
        values = stamps.values
        if self.lengths is not None:
            rows = np.minimum(np.arange(len(values))[:, None], self.lengths - 1)
            values = values[rows] if values.ndim == 1 else np.take_along_axis(values, rows, 0)
        return Timeline(
            values,
            Clock.starting_at(Stamps(values[0], stamps.zone), time_unit),
            units=self.units,
            lengths=self.lengths,
            has_times=has_times,
            observed=self.observed,
            input_columns=self.input_columns or {},
            time_name=self.time_name,
            unit_name=self.unit_name,
        )


def read_arrays(y: Any, times: Any, inputs: Any, lengths: Any, units: Iterable | None) -> Arrays:
    """Convert the arguments of `TimeSeries`, and check that their shapes agree."""
    if y is None and times is None:
        raise ValueError("a TimeSeries needs y or times")
    units = None if units is None else tuple(map(as_label, units))
    given: Any = times if y is None else y
    given = next(iter(given.values()), None) if isinstance(given, Mapping) else given
    if _is_list_of_series(given):
        if lengths is not None:
            raise ValueError("lengths is for padded arrays. A list of series has its own lengths.")
        arrays = _named(_read_ragged(y, times, align_units(inputs, units), given), units)
        dtype = implied_dtype(arrays.y, tree_map(lambda series: series[0], y))
        return arrays._replace(dtype=dtype)
    names = units or labels_along(first_labelled(y), 1) or labels_along(times, 1)
    has_own_times = times is not None and read_stamps(times, "times").values.ndim == 2
    is_panel = lengths is not None or units is not None or has_own_times
    if is_panel:
        y, times, inputs = (align_units(x, names) for x in (y, times, inputs))
        lengths = align_units(lengths, names, dim=0)
    aligner = ColumnAligner(None)
    y, inputs, reference = aligner.y(y), aligner.inputs(inputs), first_labelled(y)
    times = align_rows(times, reference, "times")
    if getattr(index_of(reference), "nlevels", 1) > 1 and times is None:
        warn_if_dates_unordered(index_of(reference))
    if times is None and holds_dates(index_of(reference)):
        times = index_of(reference)
    stamps = None if times is None else read_stamps(times, "times")
    arrays = Arrays(
        _convert(y, reference, "y"), _convert(inputs, reference, "inputs"), stamps, None, None, None
    )
    shape = _check_rows(arrays)
    arrays = arrays._replace(dtype=implied_dtype(arrays.y, y))
    if not is_panel:
        return arrays._replace(observed=_columns_of(y), input_columns=input_columns_of(inputs))
    if lengths is None:
        lengths = [shape[0]] * (shape[1] if units is None else len(units))
    arrays = arrays._replace(lengths=_read_lengths(lengths, arrays, shape[0]))
    return _named(arrays, names)


def implied_dtype(tensors: State | None, given: Any) -> torch.dtype:
    """Return the widest dtype that the arrays imply, for a model with no tensors of its own."""
    originals = leaves(dict(given) if isinstance(given, Mapping) else given)
    dtypes = map(natural_dtype, leaves(tensors), originals)
    return max(dtypes, key=lambda dtype: dtype.itemsize, default=torch.get_default_dtype())


def input_columns_of(inputs: Any) -> dict[str, list[Label]]:
    """Return the `input_columns` of a `Timeline`."""
    frames = inputs if isinstance(inputs, Mapping) else {"": inputs}
    return {key: list(labels) for key, x in frames.items() if (labels := _columns_of(x))}


def _columns_of(frame: Any) -> tuple[Label, ...] | None:
    """Return the column labels of a frame, if all are names or all are integers."""
    if naming := column_names_of(frame, one_row=False):
        return naming.names
    labels = labels_along(frame, 1) if getattr(frame, "ndim", 0) == 2 else None
    return labels if labels and all(isinstance(label, int) for label in labels) else None


def _convert(arrays: Any, reference: Any, name: str) -> UserState:
    """Convert an array or a dict of arrays to tensors, with rows in the order of `reference`."""
    if isinstance(arrays, Mapping):
        return {key: _convert(x, reference, f"{name}[{key!r}]") for key, x in arrays.items()}
    if arrays is None:
        return None
    return as_tensor(align_rows(arrays, reference, name), name)


def _check_rows(arrays: Arrays) -> tuple[int, ...]:
    """Raise unless all the arrays have the same rows. Return the shape of the times, or of `y`."""
    times = arrays.stamps and arrays.stamps.values
    parts = {"times": times, "y": arrays.y, "inputs": arrays.inputs}
    shapes = [tuple(x.shape) for part in parts.values() for x in leaves(part)]
    if len({shape[:1] for shape in shapes}) > 1 or shapes[0][:1] in ((), (0,)):
        found = {
            k: tree_map(lambda x: tuple(x.shape), x) for k, x in parts.items() if x is not None
        }
        hint = "" if arrays.lengths is None else ". A list is read as one series for each unit."
        raise ValueError(f"each array needs a row for each time, but the shapes are {found}{hint}")
    if times is not None and times.ndim > 2:
        raise ValueError(f"times must be (T,) or (T, units), but its shape is {times.shape}")
    return shapes[0]


def _read_lengths(given: Any, arrays: Arrays, num_rows: int) -> np.ndarray:
    lengths = as_tensor(given, "lengths").cpu().numpy()
    if lengths.ndim != 1:
        raise ValueError(f"lengths must have one number for each unit, not shape {lengths.shape}")
    for unit, length in enumerate(lengths.tolist()):
        if length not in range(1, num_rows + 1):
            raise ValueError(f"lengths[{unit}] is {length}, but must be from 1 to {num_rows} rows")
    own_times = [x for x in leaves(arrays.stamps and arrays.stamps.values) if x.ndim == 2]
    for array in leaves(arrays.y) + own_times:
        if not is_by_unit(array, len(lengths)):
            raise ValueError(
                f"a panel of {len(lengths)} units needs arrays of shape ({num_rows}, "
                f"{len(lengths)}, ...), with time first, but one is {tuple(array.shape)}"
            )
    return lengths.astype(np.int64)


def _named(arrays: Arrays, units: tuple[Label, ...] | None) -> Arrays:
    """Return a panel with its units' names, which by default are their positions."""
    assert arrays.lengths is not None
    count = len(arrays.lengths)
    names = tuple(range(count)) if units is None else units
    if not len(names) == len(set(names)) == count:
        raise ValueError(f"units must be {count} different names, got {list(names)}")
    return arrays._replace(units=names)


def _is_list_of_series(data: Any) -> bool:
    """Return whether `data` is a list with an array, a list or a dict of arrays for each unit."""
    if type(data) not in (list, tuple) or not data:
        return False
    return isinstance(data[0], list | tuple | Mapping) or len(getattr(data[0], "shape", ())) > 0


def _read_ragged(y: Any, times: Any, inputs: Any, given: Sequence[Any]) -> Arrays:
    """Read lists that have an entry for each unit. Other times and inputs are shared by all."""
    y, inputs = _with_common_columns(y), _with_common_columns(inputs)
    lengths = np.array([len(leaves(dict(x) if isinstance(x, Mapping) else x)[0]) for x in given])
    references = [first_labelled(x) for x in given]
    if times is None and all(holds_dates(index_of(x)) for x in references):
        times = [index_of(x) for x in references]
    if _is_list_of_series(times):
        stamps: Stamps | None = _pad_times(times, references, lengths)
    else:
        stamps = None if times is None else read_stamps(times, "times")
    padded = _pad(y, references, lengths, "y"), _pad(inputs, references, lengths, "inputs")
    arrays = Arrays(*padded, stamps, None, lengths, _columns_of(_first_unit(y)))
    _check_rows(arrays)
    return arrays._replace(input_columns=input_columns_of(_first_unit(inputs)))


def _first_unit(series: Any) -> Any:
    """Return the first unit's part of a list of series, or of each list in a dict."""
    if isinstance(series, Mapping):
        return {key: _first_unit(x) for key, x in series.items()}
    return series[0] if _is_list_of_series(series) else None


def _with_common_columns(series: Any) -> Any:
    """Return a list of frames with the columns of each in the order of the first's."""
    if isinstance(series, Mapping):
        return {key: _with_common_columns(x) for key, x in series.items()}
    if not _is_list_of_series(series):
        return series
    aligner = ColumnAligner(None)
    return [aligner.y(frame) for frame in series]


def _pad(series: Any, references: Sequence[Any], lengths: np.ndarray, name: str) -> UserState:
    """Return the units' arrays as `(T, units, ...)`, with each unit's last row repeated.

    Labelled rows are put in the order of the unit's entry of `references`.
    """
    if isinstance(series, Mapping):
        return {key: _pad(x, references, lengths, f"{name}[{key!r}]") for key, x in series.items()}
    if not _is_list_of_series(series):
        return _convert(series, None, name)
    _check_count(series, lengths, name)
    converted = [_convert(x, references[at], f"{name}[{at}]") for at, x in enumerate(series)]
    shapes = [tree_map(lambda x: tuple(x.shape[1:]), x) for x in converted]
    for unit, shape in enumerate(shapes):
        if shape != shapes[0]:
            raise ValueError(f"a row of {name}[{unit}] is {shape}, but of {name}[0] {shapes[0]}")

    def pad(*tensors: Tensor) -> Tensor:
        _check_lengths(tensors, lengths, name)
        return torch.cat(tensors)[torch.from_numpy(padded_rows(lengths))]

    return tree_map(pad, *converted)


def _pad_times(series: Sequence[Any], references: Sequence[Any], lengths: np.ndarray) -> Stamps:
    """Return the units' times as `(T, units)`, with each unit's last time repeated."""
    _check_count(series, lengths, "times")
    _check_lengths(series, lengths, "times")
    series = [align_rows(x, references[unit], f"times[{unit}]") for unit, x in enumerate(series)]
    stamps = [read_stamps(x, f"times[{unit}]") for unit, x in enumerate(series)]
    clock = Clock.starting_at(stamps[0], None)
    values = [clock.adopt(x, f"times[{unit}]") for unit, x in enumerate(stamps)]
    return Stamps(np.concatenate(values)[padded_rows(lengths)], clock.zone)


def _check_count(series: Sequence[Any], lengths: np.ndarray, name: str) -> None:
    if len(series) != len(lengths):
        raise ValueError(f"{name} has {len(series)} series, but there are {len(lengths)} units")


def _check_lengths(series: Sequence[Any], lengths: np.ndarray, name: str) -> None:
    for unit, (x, length) in enumerate(zip(series, lengths, strict=True)):
        if not len(x):
            raise ValueError(f"{name}[{unit}] is empty, and every unit needs a row")
        if len(x) != length:
            raise ValueError(f"{name}[{unit}] has {len(x)} rows, but that unit has {length}")
