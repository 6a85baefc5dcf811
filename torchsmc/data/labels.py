"""The labels that pandas, polars and xarray put on rows and columns. None of them is imported."""

import datetime
import re
from collections import namedtuple
from typing import TYPE_CHECKING, Any

import numpy as np

from ..tensors.arrays import Array
from ..tensors.checks import warn

if TYPE_CHECKING:
    from pandas import Index

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_UNNAMED = re.compile(r"Unnamed: \d+")
_FIRST_ROWS = 5


def labels_of(data: Any) -> list[Any]:
    """Those of each dimension: an index of pandas, a list of names, or None."""
    if hasattr(data, "iloc"):
        return list(data.axes)
    if dimension_names(data):
        return [data.indexes.get(dim) for dim in data.dims]
    if hasattr(data, "get_column"):
        return [None, data.columns]
    fields = getattr(data, "_fields", ()) if isinstance(data, tuple) else ()
    renamed = any(name.startswith("_") for name in fields)  # By `itertuples`, if it must.
    return [list(fields)] if fields and not renamed else []


def dimension_names(data: object) -> list[str | None]:
    """Those that xarray gives. Nothing else has any."""
    return [str(dim) for dim in getattr(data, "dims", ())] if hasattr(data, "sel") else []


def picked(data: Any, dim: int, order: list[int]) -> Array:
    """Labelled data with one dimension put in this order."""
    if hasattr(data, "_asdict"):
        row = {data._fields[at]: data[at] for at in order}
        return _named_row(row)
    return getattr(data, "iloc", data)[(*[slice(None)] * dim, order)]


def _named_row(values: dict[str, object]) -> Array:
    return namedtuple("Row", values)(**values)  # type: ignore[misc]


def transposed(data: Any, order: list[int]) -> Array:
    """An array of xarray with its dimensions put in this order."""
    return data.transpose(*(data.dims[at] for at in order))


def index_of(data: object) -> "Index | None":
    """The labels of the first dimension, if pandas holds some."""
    first = next(iter(labels_of(data)), None)
    return None if isinstance(first, list) else first


def check_order(index: "Index | None", name: str = "y") -> None:
    """Warn of dates that run backwards or repeat: rows are filtered in the order given."""
    if index is None:
        return
    if not holds_dates(index):
        return _check_undated(index, name)
    if not index.is_monotonic_increasing:
        step = _first(index[1:] < index[:-1])
        warn(
            f"the dates of {name} are out of order at step {step} ({index[step - 1]}, then "
            f"{index[step]}), and rows are filtered in the order given. Sort y and inputs, with "
            ".sort_index() in pandas or .sortby(...) in xarray."
        )
    elif not index.is_unique:
        step = _first(index[1:] == index[:-1])
        warn(
            f"the dates of {name} repeat at step {step} ({index[step]}), and each row is a step "
            f"of its own. Merge them with {name}.groupby(level=0).mean(), or drop them "
            f"with {name}[~{name}.index.duplicated()]."
        )


def check_names(data: object, name: str) -> None:
    """Warn of a column to which `read_csv` found no heading: row numbers, or nothing at all."""
    columns = data.columns if hasattr(data, "iloc") and hasattr(data, "columns") else ()
    for label in columns:
        if isinstance(label, str) and _UNNAMED.fullmatch(label):
            return warn(
                f"{name} has a column {label!r}, which had no heading in its file, and is taken as "
                "data. Drop it, or if it labels the rows, read the file with index_col=."
            )


def _check_undated(index: "Index", name: str) -> None:
    """Warn of a few rows without a date among dated ones, such as blank lines and totals."""
    if index.dtype.kind in "iufb" or not any(map(_is_date, index[:_FIRST_ROWS])):
        return
    undated = [step for step, label in enumerate(index) if not _is_date(label)]
    if 0 < len(undated) <= len(index) / 2:
        warn(
            f"{name} has no date at step {undated[0]}, which is labelled {index[undated[0]]!r}, "
            "and each row is a step of its own. If that is a blank line or a total, drop it."
        )


def _is_date(label: object) -> bool:
    if isinstance(label, str):
        return bool(_ISO_DATE.fullmatch(label))
    is_time = isinstance(label, datetime.timedelta) or hasattr(label, "strftime")
    return is_time and type(label).__name__ != "NaTType"


def aligned(inputs: Array, y: object, name: str = "inputs") -> Array:
    """One array of inputs, with its rows in the order of those of `y` if they have its labels."""
    own, wanted = index_of(inputs), index_of(y)
    if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
        return inputs
    if (order := _order(own, wanted)) is not None:
        return picked(inputs, 0, order)
    if not (_is_filler(own, wanted) or _is_filler(wanted, own)):
        warn(
            f"{name} are labelled {own[0]} to {own[-1]}, which are not the labels of y, "
            f"{wanted[0]} to {wanted[-1]}, so their rows are matched by position. Use "
            f"{name}.reindex(y.index) to match by label, or {name}.to_numpy() to keep this."
        )
    return inputs


def holds_dates(index: "Index | None") -> bool:
    """Whether these labels are all dates or times, if only as text."""
    if index is None or not len(index):
        return False
    if isinstance(index[0], str):
        return all(isinstance(label, str) and _is_date(label) for label in index)
    return _is_date(index[0]) and not index.hasnans


def _order(own: "Index", wanted: "Index") -> list[int] | None:
    """Where in `own` each of `wanted` is, if they hold the same labels, each once."""
    if not (own.is_unique and wanted.is_unique) or own.nlevels != wanted.nlevels:
        return None
    places = own.get_indexer(wanted)
    return places.tolist() if (places >= 0).all() else None


def _is_filler(index: "Index", other: "Index") -> bool:
    """Whether `index` is the 0, 1, 2, ... of unlabelled data, beside labels of another kind."""
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return counts and other.dtype.kind not in "iu"


def _first(changes: np.ndarray) -> int:
    return int(changes.argmax()) + 1
