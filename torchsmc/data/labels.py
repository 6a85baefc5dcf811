"""The labels that pandas and xarray put on rows and columns."""

import datetime
import re
from typing import Any

from ..tensors.checks import warn

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")


def index_of(data: Any) -> Any:
    """The labels of the first dimension, or None."""
    axes = labels_of(data)
    return axes[0] if axes else None


def check_order(index: Any) -> None:
    """Warn of dates that run backwards or repeat: rows are filtered in the order given."""
    if index is None or not _holds_dates(index):
        return
    if not index.is_monotonic_increasing:
        step = _first(index[1:] < index[:-1])
        warn(
            f"the dates of y are out of order at step {step} ({index[step - 1]}, then "
            f"{index[step]}), and rows are filtered in the order given. Sort y and inputs, with "
            ".sort_index() in pandas or .sortby(...) in xarray."
        )
    elif not index.is_unique:
        step = _first(index[1:] == index[:-1])
        warn(
            f"the dates of y repeat at step {step} ({index[step]}), and each row is a step of its "
            "own. Merge them with y.groupby(level=0).mean(), or drop them with "
            "y[~y.index.duplicated()]."
        )


def aligned(inputs: Any, y: Any) -> Any:
    """One array of inputs, with the rows and columns that it shares with `y` in that order."""
    inputs = in_order_of(inputs, labels_of(y))
    own, wanted = index_of(inputs), index_of(y)
    if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
        return inputs
    if not (_is_filler(own, wanted) or _is_filler(wanted, own) or _order(own, wanted) is not None):
        warn(
            f"inputs are labelled {own[0]} to {own[-1]}, which are not the labels of y, "
            f"{wanted[0]} to {wanted[-1]}, so their rows are matched by position. Use "
            "inputs.reindex(y.index) to match by label, or inputs.to_numpy() to keep this."
        )
    return inputs


def in_order_of(data: Any, labels: list[Any]) -> Any:
    """`data` with each dimension that has these labels, in any order, put into this one."""
    for axis, (own, wanted) in enumerate(zip(labels_of(data), labels, strict=False)):
        if own is None or wanted is None or len(own) != len(wanted) or own.equals(wanted):
            continue
        if (order := _order(own, wanted)) is not None:
            data = getattr(data, "iloc", data)[(*[slice(None)] * axis, order)]
    return data


def labels_of(data: Any) -> list[Any]:
    """Those of each dimension, where there are any."""
    if hasattr(data, "iloc"):
        return list(data.axes)
    if hasattr(data, "indexes") and hasattr(data, "sel"):
        return [data.indexes.get(dim) for dim in data.dims]
    return []


def _order(own: Any, wanted: Any) -> Any:
    """Where in `own` each of `wanted` is, if they hold the same labels, each once."""
    if not (own.is_unique and wanted.is_unique) or own.nlevels != wanted.nlevels:
        return None
    places = own.get_indexer(wanted)
    return places if (places >= 0).all() else None


def _is_filler(index: Any, other: Any) -> bool:
    """Whether `index` is the 0, 1, 2, ... of unlabelled data, beside labels of another kind."""
    counts = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return counts and other.dtype.kind not in "iu"


def _holds_dates(index: Any) -> bool:
    first = index[0]
    if isinstance(first, str):
        return all(isinstance(label, str) and _ISO_DATE.fullmatch(label) for label in index)
    is_date = isinstance(first, datetime.date | datetime.timedelta) or hasattr(first, "strftime")
    return is_date and not index.hasnans


def _first(changes: Any) -> int:
    return int(changes.argmax()) + 1
