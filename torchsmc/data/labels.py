"""Reading and checking the row and column labels of pandas, polars and xarray data.

None of those packages is imported: their objects are recognised by their attributes.
"""

import datetime
import re
from collections import namedtuple
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..tensors.arrays import Array
from ..tensors.warn import warn
from .timeline import Label, as_label

if TYPE_CHECKING:
    from pandas import Index

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_UNNAMED = re.compile(r"Unnamed: \d+")
_CALENDAR_FIELD = re.compile(r"(year|quarter|season|month|week|day|date|hour|minute|second|time)s?")
_FIRST_ROWS = 5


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
        return _named_row(row)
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
    order = units and order_of(labels_along(data, dim) or (), units)
    return reorder(data, dim, order) if order else data


def _named_row(values: dict[str, object]) -> Array:
    return namedtuple("Row", values)(**values)  # type: ignore[misc]


def transpose_dims(data: Any, order: list[int]) -> Array:
    """Return an xarray array with its dimensions permuted to `order`."""
    return data.transpose(*(data.dims[at] for at in order))


def index_of(data: object) -> "Index | None":
    """Return the pandas index of the first dimension, or None if there is none."""
    first = next(iter(labels_of(data)), None)
    return None if isinstance(first, list) else first


def warn_if_dates_unordered(index: "Index | None", name: str = "y") -> None:
    """Warn if dates run backwards or repeat, since rows are filtered in the order given."""
    if index is None:
        return
    if index.nlevels > 1:
        return _warn_if_a_panel(index, name) if name == "y" else None
    if not holds_dates(index):
        return _warn_of_undated_rows(index, name)
    if not index.is_monotonic_increasing:
        step = _first_flagged_step(index[1:] < index[:-1])
        warn(
            f"the dates of {name} are out of order at step {step} ({index[step - 1]}, then "
            f"{index[step]}), and rows are filtered in the order given. Sort y and inputs, with "
            ".sort_index() in pandas or .sortby(...) in xarray."
        )
    elif not index.is_unique:
        step = _first_flagged_step(index[1:] == index[:-1])
        warn(
            f"the dates of {name} repeat at step {step} ({index[step]}), and each row is a step "
            f"of its own. Merge them with {name}.groupby(level=0).mean(), or drop them "
            f"with {name}[~{name}.index.duplicated()]."
        )


def _warn_if_a_panel(index: "Index", name: str) -> None:
    """Warn if an index of several levels is that of a long panel, and not a year and a month."""
    levels = [index.get_level_values(at) for at in range(index.nlevels)]
    dated = [level for level in levels if holds_dates(level)]
    fields = [level for level in levels if _is_calendar_field(level)]
    numbers = [level for level in levels if level.dtype.kind in "iuf"]
    time = next(iter(dated + fields[::-1] + numbers[::-1]), None)
    if time is None or (time.is_unique and time.is_monotonic_increasing):
        return
    others = [level for level in levels if level is not time and level.nunique() > 1]
    units = [level for level in others if not _is_calendar_field(level)]
    if _is_year(time) and time.is_monotonic_increasing:  # Unnamed numbers may be months.
        units = [level for level in units if level.name or level.dtype.kind not in "iuf"]
    if not units:
        return
    unit, when = (repr(level.name) if level.name else "..." for level in (units[0], time))
    warn(
        f"{name} has an index of units and times, such as {index[0]}, but its rows are filtered as "
        f"one series. For a panel, pass TimeSeries.from_frame({name}.reset_index(), unit={unit}, "
        f"time={when}, observed=...), or a column for each unit. For one series, pass "
        f"{name}.to_numpy()."
    )


def _is_calendar_field(level: "Index") -> bool:
    return _is_year(level) or bool(_CALENDAR_FIELD.fullmatch(str(level.name).lower()))


def _is_year(level: "Index") -> bool:
    return level.dtype.kind in "iuf" and level.min() >= 1500 and level.max() <= 2200


def warn_of_unnamed_column(data: object, name: str) -> None:
    """Warn of a column that `read_csv` found no heading for: usually row numbers, or empty."""
    columns = data.columns if hasattr(data, "iloc") and hasattr(data, "columns") else ()
    for label in columns:
        if isinstance(label, str) and _UNNAMED.fullmatch(label):
            return warn(
                f"{name} has a column {label!r}, which had no heading in its file, and is taken as "
                "data. Drop it, or if it labels the rows, read the file with index_col=."
            )


def _warn_of_undated_rows(index: "Index", name: str) -> None:
    """Warn if a few rows have no date among rows that do, such as blank lines and totals."""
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


def align_rows(inputs: Array, y: object, name: str = "inputs") -> Array:
    """Return `inputs` with its rows in the order of `y`, if both have the same row labels.

    If the labels differ, warn that the rows are matched by position.
    """
    index, target = index_of(inputs), index_of(y)
    if index is None or target is None or len(index) != len(target) or index.equals(target):
        return inputs
    if (order := _permutation(index, target)) is not None:
        return reorder(inputs, 0, order)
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
        return all(isinstance(label, str) and _is_date(label) for label in index)
    return _is_date(index[0]) and not index.hasnans


def _permutation(index: "Index", target: "Index") -> list[int] | None:
    """Return the position in `index` of each label of `target`.

    Return None unless both hold the same labels, each once.
    """
    if not (index.is_unique and target.is_unique) or index.nlevels != target.nlevels:
        return None
    positions = index.get_indexer(target)
    return positions.tolist() if (positions >= 0).all() else None


def _is_default_index(index: "Index", other: "Index") -> bool:
    """Return whether `index` is the default 0, 1, 2, ... while `other` has non-integer labels."""
    is_range = type(index).__name__ == "RangeIndex" and (index.start, index.step) == (0, 1)
    return is_range and other.dtype.kind not in "iu"


def _first_flagged_step(flags: np.ndarray) -> int:
    """Return the first flagged step, where `flags[i]` compares step i + 1 with step i."""
    return int(flags.argmax()) + 1
