"""Reading the labels of pandas, polars and xarray data, and matching arrays by them.

None of those packages is imported: their objects are recognised by their attributes.
"""

import datetime
import re
from collections import namedtuple
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..tensors.arrays import Array
from ..tensors.warn import warn
from .timeline import Label, as_label

if TYPE_CHECKING:
    from pandas import Index

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")


def labels_of(data: Any) -> list[Any]:
    """Return the labels of each dimension: a pandas index, a list of names, or None."""
    if hasattr(data, "iloc"):
        return list(data.axes)
    if dimension_names(data):
        return [data.indexes.get(dim) for dim in data.dims]
    if hasattr(data, "get_column"):
        return [None, data.columns]
    fields = getattr(data, "_fields", ()) if isinstance(data, tuple) else ()
    # `itertuples` renames a column to `_1`, `_2`, ... if its label is not a valid field name.
    renamed = any(name.startswith("_") for name in fields)
    return [list(fields)] if fields and not renamed else []


def dimension_names(data: object) -> list[str | None]:
    """Return the dimension names of an xarray array, or an empty list for any other data."""
    return [str(dim) for dim in getattr(data, "dims", ())] if hasattr(data, "sel") else []


def reorder(data: Any, dim: int, order: list[int]) -> Array:
    """Return labelled data with the entries along dimension `dim` taken in `order`."""
    if hasattr(data, "_asdict"):
        row = {data._fields[at]: data[at] for at in order}
        return namedtuple("Row", row)(**row)  # type: ignore[misc]
    return getattr(data, "iloc", data)[(*[slice(None)] * dim, order)]


def order_of(labels: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int] | None:
    """Return the position among `labels` of each of `wanted`, or None unless each is there once.

    There may be more labels than are wanted, unless they are a frame's default 0, 1, ...
    """
    positions = {label: at for at, label in enumerate(labels)}
    is_unique = len(positions) == len(labels) and len(set(wanted)) == len(wanted)
    if not is_unique or any(label not in positions for label in wanted):
        return None
    if len(labels) > len(wanted) and are_positions(labels):
        return None
    return [positions[label] for label in wanted]


def are_positions(labels: Sequence[Hashable]) -> bool:
    """Return whether the labels are a frame's default 0, 1, ..."""
    return list(labels) == list(range(len(labels)))


def labels_along(data: object, dim: int) -> tuple[Label, ...] | None:
    """Return the labels of one dimension as units would be named, or None if it has none."""
    axes = labels_of(data)
    return None if dim >= len(axes) or axes[dim] is None else tuple(map(as_label, axes[dim]))


def align_units(data: Any, units: Sequence[Label] | None, dim: int = 1) -> Any:
    """Return an array, or each in a dict, in the order of `units` if they label dimension `dim`."""
    if isinstance(data, Mapping):
        return {key: align_units(part, units, dim) for key, part in data.items()}
    order = order_of(labels_along(data, dim) or (), units) if units else None
    return reorder(data, dim, order) if order else data


def index_of(data: object) -> "Index | None":
    """Return the pandas index of the first dimension, or None if there is none."""
    first = next(iter(labels_of(data)), None)
    return None if isinstance(first, list) else first


def is_date(label: object) -> bool:
    """Return whether a label is a date, a time or a duration, or an ISO date as text."""
    if isinstance(label, str):
        return bool(_ISO_DATE.fullmatch(label))
    is_time = isinstance(label, datetime.timedelta) or hasattr(label, "strftime")
    return is_time and type(label).__name__ != "NaTType"


def first_labelled(y: Any) -> Any:
    """Return `y`, or the entry of a dict, whose row labels set the order of the rows, or None."""
    parts = y.values() if isinstance(y, Mapping) else [y]
    return next((part for part in parts if index_of(part) is not None), None)


def align_rows(inputs: Array, y: object, name: str = "inputs") -> Array:
    """Return `inputs` with its rows in the order of `y`, if both have the same row labels.

    If the labels differ, warn that the rows are matched by position.
    """
    index, target = index_of(inputs), index_of(y)
    if index is None or target is None or len(index) != len(target) or index.equals(target):
        return inputs
    are_unique = index.is_unique and target.is_unique and index.nlevels == target.nlevels
    if are_unique and ((order := index.get_indexer(target)) >= 0).all():
        return reorder(inputs, 0, order.tolist())
    if not (_is_default_index(index, target) or _is_default_index(target, index)):
        warn(
            f"{name} are labelled {index[0]} to {index[-1]}, which are not the labels of y, "
            f"{target[0]} to {target[-1]}, so their rows are matched by position. Use "
            f"{name}.reindex(y.index) to match by label, or {name}.to_numpy() to keep this."
        )
    return inputs


def holds_dates(index: "Index | None") -> bool:
    """Return whether all the labels are dates or times, including ISO dates given as text."""
    if index is None or not len(index):
        return False
    if isinstance(index[0], str):
        return all(isinstance(label, str) and is_date(label) for label in index)
    return is_date(index[0]) and not index.hasnans


def _is_default_index(index: "Index", other: "Index") -> bool:
    """Return whether `index` is the default 0, 1, 2, ... while `other` has non-integer labels."""
    is_range = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return is_range and other.dtype.kind not in "iu"
